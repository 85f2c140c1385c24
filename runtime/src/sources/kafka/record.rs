//! From a Kafka record to an event. One that a gateway forwarded becomes what it was there.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rdkafka::Message;
use rdkafka::message::Headers;
use serde_json::{Map, Value};

use crate::clients::kafka::{CONTEXT_HEADER, HEADERS_HEADER, RECEIVED_AT_HEADER, TOPIC_HEADER};
use crate::journal::RecordHeader;
use crate::model::bronze::{Envelope, GATEWAY_HEADER, HEADER_TOMBSTONE, ID_HEADER};
use crate::model::external_log::Fingerprint;
use crate::model::{PLAUSIBLE, TIME_RANGE, json};
use crate::support::{clock, process};

/// Where bronze's `headers` has the record's key.
const HEADER_KEY: &str = "edgehost-key";

pub struct Record {
    pub fingerprint: Fingerprint,
    pub received_at: i64,
    /// For the journal.
    pub packed: Vec<u8>,
}

/// What a gateway's Kafka sink says of an event.
#[derive(Default)]
struct Forwarded<'a> {
    id: Option<&'a str>,
    gateway: Option<&'a str>,
    received_at: Option<i64>,
    topic: Option<&'a str>,
    context: Option<&'a str>,
    headers: Option<&'a str>,
}

impl<'a> Forwarded<'a> {
    /// Returns false for a header that is not one of these, or cannot be what its name says.
    fn take(&mut self, name: &str, text: &'a str) -> bool {
        let is_object = || text.starts_with('{') && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
        let slot = match name {
            ID_HEADER => &mut self.id,
            GATEWAY_HEADER => &mut self.gateway,
            TOPIC_HEADER => &mut self.topic,
            CONTEXT_HEADER if is_object() => &mut self.context,
            HEADERS_HEADER if is_object() => &mut self.headers,
            RECEIVED_AT_HEADER => {
                let time = chrono::DateTime::parse_from_rfc3339(text).ok().map(|time| time.timestamp_micros());
                self.received_at = time.filter(|time| TIME_RANGE.contains(time) && !clock::is_unset(*time));
                return self.received_at.is_some();
            }
            _ => return false,
        };
        *slot = Some(text);
        true
    }
}

fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| format!("base64:{}", STANDARD.encode(bytes)).into(), Into::into)
}

pub fn fingerprint(message: &impl Message) -> Fingerprint {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&message.timestamp().to_millis().unwrap_or_default().to_le_bytes());
    [message.key(), message.payload()].into_iter().flatten().for_each(|bytes| hasher.update(bytes));
    Fingerprint { offset: message.offset() as u64, checksum: hasher.finalize() }
}

/// The record's own headers, beside those that the event had at its gateway.
fn all_headers<'a>(own: &[(&str, Cow<'_, str>)], forwarded: Option<&'a str>) -> Option<Cow<'a, str>> {
    let Some(own) = json::object_of_texts(own.iter().map(|(name, value)| (*name, &**value))) else {
        return forwarded.map(Into::into);
    };
    let Some(forwarded) = forwarded else { return Some(own.into()) };
    let members = [forwarded, &own].map(|json| serde_json::from_str::<Map<String, Value>>(json).unwrap_or_default());
    Some(Value::Object(members.into_iter().flatten().collect()).to_string().into())
}

/// The record's timestamp, if it can be believed.
fn produced_at(message: &impl Message, forwarded: &Forwarded<'_>, now: i64) -> Option<i64> {
    let time = message.timestamp().to_millis()?.saturating_mul(1000);
    // Another producer may replay old records, but a gateway stamps each with its clock as it sends it.
    let is_of_unset_clock = forwarded.id.is_some() && clock::is_unset(time);
    (PLAUSIBLE.contains(&time.saturating_sub(now)) && !is_of_unset_clock).then_some(time)
}

impl Record {
    pub fn new(message: &impl Message, now: i64) -> Self {
        let mut forwarded = Forwarded::default();
        let mut own = Vec::new();
        for (headers, at) in message.headers().into_iter().flat_map(|all| (0..all.count()).map(move |at| (all, at))) {
            // The crate panics on a name that is not UTF-8, which would stop every worker in turn.
            let Some(header) = process::survive(|| headers.try_get(at)).flatten() else { continue };
            let value = header.value.unwrap_or_default();
            if !str::from_utf8(value).is_ok_and(|text| forwarded.take(header.key, text)) {
                own.push((header.key, as_text(value)));
            }
        }
        own.extend(message.key().map(|key| (HEADER_KEY, as_text(key))));
        own.extend(message.payload().is_none().then_some((HEADER_TOMBSTONE, "true".into())));

        let received_at = forwarded.received_at.or_else(|| produced_at(message, &forwarded, now)).unwrap_or(now);
        let fingerprint = fingerprint(message);
        let headers = all_headers(&own, forwarded.headers);
        let topic = if forwarded.id.is_some() { forwarded.topic } else { forwarded.topic.or(Some(message.topic())) };
        let stamp =
            RecordHeader { offset: fingerprint.offset, received_at, gateway: forwarded.gateway, origin: forwarded.id };
        let envelope = Envelope { topic, headers: headers.as_deref(), context: forwarded.context };
        Self { fingerprint, received_at, packed: stamp.pack(envelope, message.payload().unwrap_or_default()) }
    }
}
