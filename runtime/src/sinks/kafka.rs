//! The Kafka sink: an idempotent producer that waits for all replicas.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use arrow::array::{AsArray, RecordBatch};
use async_trait::async_trait;
use indexmap::IndexMap;
use parking_lot::Mutex;
use rdkafka::config::{ClientConfig, RDKafkaLogLevel};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{Header, Headers, Message, OwnedHeaders};
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer, ProducerContext, ThreadedProducer};
use rdkafka::{ClientContext, Statistics};
use serde::Deserialize;

use super::{Routes, Sink, Undelivered};
use crate::config::{At, ConfigError, Files, OptionValue, Section};
use crate::json::{scan, split};
use crate::model::table::{LOG, RECEIVED_AT, SEQ, TableName, TableSchema};
use crate::model::text::{self, suggestion};
use crate::support::health::{Health, State};

const DEFAULTS: [(&str, &str); 11] = [
    ("enable.idempotence", "true"),
    ("acks", "all"),
    ("linger.ms", "1"),
    ("compression.type", "lz4"),
    // As Java clients do, so that a key lands in the same partition whoever sends it.
    ("partitioner", "murmur2_random"),
    // librdkafka retries through an outage; what does not fit in its queue waits in the outbox.
    ("message.timeout.ms", "0"),
    ("queue.buffering.max.kbytes", "8192"),
    ("queue.buffering.max.messages", "20000"),
    ("message.max.bytes", "2097152"),
    ("reconnect.backoff.max.ms", "5000"),
    ("statistics.interval.ms", "5000"),
];
/// With no delivery for this long, the sink is reported as down.
const STALLED_AFTER: Duration = Duration::from_secs(15);
const ID_HEADER: &str = "edgehost-id";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    brokers: At<String>,
    routes: IndexMap<At<String>, At<String>>,
    key: Option<At<String>>,
    #[serde(default)]
    options: IndexMap<At<String>, OptionValue>,
}

#[derive(Clone)]
pub struct KafkaConfig {
    pub routes: Routes,
    key: Option<At<String>>,
    gateway: String,
    client: ClientConfig,
}

impl KafkaConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let (keys, files): (Keys, _) = (section.read()?, section.files);
        if keys.brokers.get_ref().trim().is_empty() || keys.brokers.get_ref().contains('@') {
            return Err(files.error(
                &keys.brokers,
                "brokers is a list like \"kafka-1:9092,kafka-2:9092\"; a login goes in options",
            ));
        }
        let mut client: ClientConfig =
            DEFAULTS.iter().map(|(key, value)| ((*key).to_owned(), (*value).to_owned())).collect();
        client
            .set("bootstrap.servers", keys.brokers.get_ref())
            .set("client.id", format!("edgehost-{}", section.gateway));
        client.set_log_level(RDKafkaLogLevel::Warning);
        for (key, OptionValue(value)) in keys.options.iter().filter(|(_, value)| !value.0.is_empty()) {
            let name = key.get_ref().as_str();
            if (name.ends_with("acks") && value == "0")
                || ["delivery.report.only.error", "transactional.id"].contains(&name)
            {
                return Err(files.error(key, format!("with this {name}, edgehost could not tell what was delivered")));
            }
            let is_path = name.starts_with("ssl.") && name.ends_with(".location") && value != "probe";
            let value = if is_path {
                files.path(&At::new(key.span(), value.clone())).display().to_string()
            } else {
                value.clone()
            };
            // The error's other fields hold the value, which may be a password.
            if let Err(KafkaError::ClientConfig(_, why, ..)) =
                ClientConfig::new().set(name, &value).create_native_config()
            {
                return Err(files.error(key, format!("librdkafka refuses this option: {why}")));
            }
            client.set(name, value);
        }
        let routes = super::routes(section, keys.routes)?;
        let is_topic = |name: &str| {
            (1..250).contains(&name.len()) && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-".contains(&it))
        };
        if let Some((_, topic)) = routes.iter().find(|(_, topic)| !is_topic(topic.get_ref())) {
            return Err(files.error(
                topic,
                format!("{:?} is no Kafka topic: use letters, digits, '.', '_' and '-'", topic.get_ref()),
            ));
        }
        Ok(Self { routes, key: keys.key, gateway: section.gateway.to_owned(), client })
    }

    /// A key that is in no routed table is a mistake. Bronze's payloads and alerts' rows can hold any.
    pub fn check(
        &self,
        files: &Files,
        schema_of: &dyn Fn(&TableName) -> Option<TableSchema>,
    ) -> Result<(), ConfigError> {
        let Some(key) = &self.key else { return Ok(()) };
        let columns: Vec<String> = self
            .routes
            .iter()
            .filter_map(|(table, _)| schema_of(table))
            .flat_map(|it| it.columns)
            .map(|it| it.name)
            .collect();
        if self.routes.iter().all(|(table, _)| matches!(table, TableName::Silver(_)))
            && !columns.contains(key.get_ref())
        {
            return Err(files.error(
                key,
                format!("no routed table has the column {:?}; {}", key.get_ref(), suggestion(key.get_ref(), columns)),
            ));
        }
        Ok(())
    }
}

/// What librdkafka has reported since the last [`Sink::confirm`].
#[derive(Default)]
struct Ledger {
    settled: u64,
    delivered: u64,
    failed_routes: BTreeSet<usize>,
    why: String,
}

#[derive(Clone)]
struct Reports {
    health: Health,
    ledger: Arc<Mutex<Ledger>>,
    /// The connection error that the sink is down for, until a row is delivered.
    outage: Arc<Mutex<Option<String>>>,
}

impl Reports {
    fn down(&self, why: String) {
        self.health.down(format_args!("rows wait on disk until Kafka takes them: {why}"));
        *self.outage.lock() = Some(why);
    }

    fn failed(&self, route: usize, topic: &str, id: &str, error: &KafkaError) {
        let is_final = matches!(
            error.rdkafka_error_code(),
            Some(Code::MessageSizeTooLarge | Code::InvalidRecord | Code::MessageBatchTooLarge)
        );
        if is_final {
            self.health.fault(
                "refused",
                format_args!("topic {topic:?} refuses the row {id} for good, so it is not forwarded: {error}"),
            );
        }
        let mut ledger = self.ledger.lock();
        ledger.settled += 1;
        if !is_final {
            ledger.failed_routes.insert(route);
            ledger.why = format!("topic {topic:?}: {error}");
        }
    }
}

impl ClientContext for Reports {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        // Connection failures also come through `error`.
        if facility != "FAIL" {
            self.health.fault("warnings", message);
        }
    }

    /// The only word of a working connection while there is nothing to send.
    fn stats(&self, statistics: Statistics) {
        let is_idle = statistics.msg_cnt == 0 && statistics.brokers.values().any(|broker| broker.state == "UP");
        if is_idle && (self.outage.lock().take().is_some() || self.health.report().state == State::Starting) {
            self.health.up("connected");
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        // "All brokers are down" follows the error that says why.
        let says_less = error.rdkafka_error_code() == Some(Code::AllBrokersDown);
        let earlier = self.outage.lock().clone().filter(|_| says_less);
        self.down(earlier.unwrap_or_else(|| reason.to_owned()));
    }
}

impl ProducerContext for Reports {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, route: usize) {
        if let Err((error, message)) = result {
            let id = message.headers().and_then(|headers| headers.iter().find(|header| header.key == ID_HEADER)?.value);
            return self.failed(route, message.topic(), &String::from_utf8_lossy(id.unwrap_or_default()), error);
        }
        let mut ledger = self.ledger.lock();
        (ledger.settled, ledger.delivered) = (ledger.settled + 1, ledger.delivered + 1);
        if self.outage.lock().take().is_some() || ledger.delivered == 1 {
            self.health.up("Kafka takes rows");
        }
    }
}

pub struct KafkaSink {
    config: KafkaConfig,
    reports: Reports,
    producer: ThreadedProducer<Reports>,
    handed_over: u64,
    last_progress: (u64, Instant),
}

impl KafkaSink {
    pub fn open(config: &KafkaConfig, health: &Health) -> Result<Self> {
        let reports = Reports { health: health.clone(), ledger: Arc::default(), outage: Arc::default() };
        let producer = config.client.create_with_context(reports.clone()).map_err(|error| {
            let why = if let KafkaError::ClientConfig(_, why, ..) = error { why } else { error.to_string() };
            ConfigError(format!("{} cannot start with its options: {why}", health.name()))
        })?;
        Ok(Self { config: config.clone(), reports, producer, handed_over: 0, last_progress: (0, Instant::now()) })
    }

    /// Waits a moment for deliveries: briefly while they come, longer during an outage.
    async fn pause(&mut self) {
        let settled = self.reports.ledger.lock().settled;
        if settled != self.last_progress.0 {
            self.last_progress = (settled, Instant::now());
        }
        let stalled = self.last_progress.1.elapsed();
        if stalled > STALLED_AFTER && self.reports.outage.lock().is_none() {
            self.reports.down(format!("no row was acknowledged for {STALLED_AFTER:?}"));
        }
        tokio::time::sleep((stalled / 4).clamp(Duration::from_millis(1), Duration::from_millis(100))).await;
    }
}

fn cell<'a>(rows: &'a RecordBatch, name: &str, row: usize) -> Option<Cow<'a, str>> {
    text::cell(rows.column_by_name(name)?, row)
}

/// A column of the row, or else a field of the event or row that it carries as JSON.
fn key_of<'a>(rows: &'a RecordBatch, key: &str, row: usize) -> Option<Cow<'a, str>> {
    if rows.column_by_name(key).is_some() {
        return cell(rows, key, row);
    }
    ["context", "payload", "row"].into_iter().find_map(|column| {
        let json = cell(rows, column, row)?;
        let value = scan::member(str::from_utf8(split::trim(json.as_bytes())).ok()?, key)?;
        (value.kind != scan::Type::Null).then(|| value.text().into_owned().into())
    })
}

fn headers_of(table: &TableName, gateway: &str, rows: &RecordBatch, row: usize) -> (String, OwnedHeaders) {
    let of = |column| cell(rows, column, row);
    let id = match table {
        TableName::Alerts => of("id").unwrap_or_default().into_owned(),
        _ => format!("{}:{}", of(LOG).unwrap_or_default(), of(SEQ).unwrap_or_default()),
    };
    let of_bronze = |column| matches!(table, TableName::Bronze(_)).then(|| of(column)).flatten();
    let all = [
        (ID_HEADER, Some(id.as_str().into())),
        ("edgehost-gateway", of_bronze("gateway").or(Some(gateway.into()))),
        ("edgehost-received-at", of(RECEIVED_AT)),
        ("edgehost-topic", of_bronze("topic")),
        ("edgehost-context", of_bronze("context")),
        ("edgehost-headers", of_bronze("headers")),
    ];
    let headers = all.iter().fold(OwnedHeaders::new_with_capacity(all.len()), |headers, (key, value)| match value {
        Some(value) => headers.insert(Header { key, value: Some(value.as_bytes()) }),
        None => headers,
    });
    (id, headers)
}

#[async_trait(?Send)]
impl Sink for KafkaSink {
    async fn send(&mut self, route: usize, rows: &RecordBatch) {
        let (table, topic) = self.config.routes[route].clone();
        let payloads = rows
            .column_by_name("payload")
            .filter(|_| matches!(table, TableName::Bronze(_)))
            .map(|it| it.as_binary::<i32>());
        let mut json = Vec::new();
        self.last_progress.1 = Instant::now();
        for row in 0..rows.num_rows() {
            json.clear();
            if payloads.is_none() {
                text::json_row(rows, row, &mut json);
            }
            let key = self.config.key.as_ref().and_then(|key| key_of(rows, key.get_ref(), row));
            let (id, headers) = headers_of(&table, &self.config.gateway, rows, row);
            let payload = payloads.map_or(&json[..], |payloads| payloads.value(row));
            let mut record =
                BaseRecord::<str, [u8], _>::with_opaque_to(topic.get_ref(), route).payload(payload).headers(headers);
            record.key = key.as_deref();
            while let Err((error, returned)) = self.producer.send(record) {
                if error.rdkafka_error_code() != Some(Code::QueueFull) {
                    self.reports.failed(route, topic.get_ref(), &id, &error);
                    break;
                }
                record = returned;
                self.pause().await;
            }
            self.handed_over += 1;
        }
    }

    async fn confirm(&mut self) -> Result<(), Undelivered> {
        self.last_progress.1 = Instant::now();
        loop {
            // After a fatal error an idempotent producer can never send again.
            if let Some((_, why)) = self.producer.client().fatal_error() {
                if let Ok(fresh) = Self::open(&self.config, &self.reports.health) {
                    *self = fresh;
                }
                return Err(Undelivered { routes: None, why });
            }
            if self.reports.ledger.lock().settled >= self.handed_over {
                break;
            }
            self.pause().await;
        }
        let ledger = std::mem::take(&mut *self.reports.ledger.lock());
        self.handed_over = 0;
        self.reports.health.count("delivered", ledger.delivered);
        if ledger.failed_routes.is_empty() {
            Ok(())
        } else {
            Err(Undelivered { routes: Some(ledger.failed_routes.into_iter().collect()), why: ledger.why })
        }
    }
}
