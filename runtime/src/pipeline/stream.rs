//! One stream's decoder and steps: from a bronze batch to silver, rejects and alerts.
//!
//! Every event ends up written, filtered or rejected, and the same batch gives the same rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;

use super::firing::StepAlert;
use super::outputs::{self, Rejects};
use super::row_set::RowSet;
use super::steps::{self, Starter, Steps};
use crate::config::{At, ConfigError, Files, StreamConfig};
use crate::decode::RowDecoder;
use crate::model::Counts;
use crate::model::bronze::Bronze;
use crate::model::limits::{MAX_EVENT_BYTES, MAX_PARTITION_VALUE_BYTES};
use crate::model::table::{Column, ColumnType, EVENT_DATE, StreamTables, TableSchema};
use crate::outbox::Rows;
use crate::plugin::{Decoder, Host, Plugin, Role};
use crate::support::text::suggestion;

/// What `rejects` names as the step, for an event that could not be read or filed.
const DECODE: &str = "decode";
const PARTITION: &str = "partition";

pub struct Stream {
    pub name: Arc<str>,
    pub tables: StreamTables,
    pub steps: Steps,
    /// The decoder plugin and its name, if the stream has one.
    decoder: Option<(String, Decoder)>,
    /// `None` for a stream that the journal holds and the config no longer has.
    row_decoder: Option<RowDecoder>,
    declared: Vec<Column>,
    /// The column that holds an event's own time.
    time: Option<String>,
}

/// What a batch became. Tables that got no rows are left out.
#[derive(Default)]
pub struct StreamOutput {
    pub rows: Vec<Rows>,
    pub counts: Counts,
    pub step_alerts: Vec<StepAlert>,
}

/// Checks that the config's `key` names one of `columns`, of one of the types in `kinds`.
fn check_column(
    files: &Files,
    key: &str,
    name: &At<String>,
    columns: &[Column],
    kinds: &[ColumnType],
) -> Result<(), ConfigError> {
    let problem = match columns.iter().find(|column| column.name == *name.get_ref()) {
        Some(column) if kinds.contains(&column.kind) => return Ok(()),
        Some(column) => format!(
            "is a {}, not a {}",
            column.kind,
            kinds.iter().map(|kind| kind.name()).collect::<Vec<_>>().join(" or ")
        ),
        None => format!(
            "is no column after the steps; {}",
            suggestion(name.get_ref(), columns.iter().map(|column| &column.name))
        ),
    };
    Err(files.error(name, format!("{key} names {:?}, which {problem}", name.get_ref())))
}

impl Stream {
    pub fn start(name: &str, config: &StreamConfig, files: &Files, host: &Host) -> Result<Self, ConfigError> {
        let names = config.plugin_names(files)?.into_iter();
        let mut starter = Starter { noun: "stream", owner: name, timezone: config.timezone.name(), files, host, names };
        let decoder =
            config.decoder.as_ref().map(|it| starter.plugin(it, Role::Decoder, Decoder::start)).transpose()?;
        let (steps, columns) = starter.steps(&config.steps, &config.declared())?;
        if let Some(time) = &config.time {
            check_column(files, "time", time, &columns, &[ColumnType::Timestamp])?;
        }
        let partition_types: Vec<_> = ColumnType::DECLARABLE.into_iter().filter(|kind| kind.can_partition()).collect();
        for (index, column) in config.partition_by.iter().enumerate() {
            check_column(files, "partition_by", column, &columns, &partition_types)?;
            if config.partition_by[..index].contains(column) {
                return Err(files.error(column, format!("partition_by names {:?} twice", column.get_ref())));
            }
        }
        let partition_by: Vec<String> = config.partition_by.iter().map(|name| name.get_ref().clone()).collect();
        Ok(Self {
            steps,
            decoder,
            row_decoder: Some(RowDecoder::new(config)),
            declared: config.declared(),
            time: config.time.clone().map(At::into_inner),
            ..Self::bare(name, TableSchema::silver(&columns, &partition_by))
        })
    }

    /// Stands in for a stream that left the config while the journal held events of it. They go to bronze and rejects.
    pub fn removed(name: &str) -> Self {
        Self::bare(name, TableSchema::silver(&[], &[]))
    }

    fn bare(name: &str, silver_schema: TableSchema) -> Self {
        Self {
            name: name.into(),
            tables: StreamTables::new(name, silver_schema),
            steps: Vec::new(),
            decoder: None,
            row_decoder: None,
            declared: Vec::new(),
            time: None,
        }
    }

    pub fn is_removed(&self) -> bool {
        self.row_decoder.is_none()
    }

    pub fn silver(&self) -> &TableSchema {
        &self.tables.silver.schema
    }

    /// The decoder and the steps, by name.
    pub fn plugins(&self) -> impl Iterator<Item = (&String, &Plugin)> {
        let decoder = self.decoder.iter().map(|(name, decoder)| (name, &decoder.plugin));
        decoder.chain(self.steps.iter().map(|(name, step)| (name, step.plugin())))
    }

    /// The SHA-256 of each plugin, by its step's name.
    pub fn builds(&self) -> BTreeMap<String, String> {
        self.plugins().map(|(name, plugin)| (name.clone(), plugin.sha256.clone())).collect()
    }

    /// Turns events into rows of the declared columns. Those that cannot be read go to `rejects`.
    fn decode(&mut self, bronze: &Bronze, rejects: &mut Rejects) -> RowSet {
        let Some(row_decoder) = &mut self.row_decoder else {
            for event in 0..bronze.rows() {
                rejects.push(event, DECODE, "the stream is no longer in the config".into());
            }
            return RowSet::empty(&[]);
        };
        let as_received = |event: usize| (event, bronze.envelope(event), bronze.payload.value(event));
        let mut decoded = match &mut self.decoder {
            None => row_decoder.decode(bronze.rows(), (0..bronze.rows()).map(as_received)),
            Some((name, decoder)) => {
                let answers = decoder.decode(bronze);
                let events = answers.iter().enumerate().filter_map(|(event, answer)| {
                    // An event past the limit may have been cut short, so the plugin's answer cannot be believed.
                    // The row decoder rejects it for its size.
                    if bronze.payload.value(event).len() > MAX_EVENT_BYTES {
                        return Some(as_received(event));
                    }
                    match answer {
                        Ok(json) => Some((event, bronze.envelope(event), json.as_bytes())),
                        Err(why) => {
                            rejects.push(event, name, why.clone());
                            None
                        }
                    }
                });
                row_decoder.decode(bronze.rows(), events)
            }
        };
        for (event, reason) in decoded.rejections.drain(..) {
            rejects.push(event, DECODE, reason);
        }
        RowSet::new(&self.declared, decoded)
    }

    fn reject_long_partition_values(&self, rows: &mut RowSet, rejects: &mut Rejects) -> Result<()> {
        for name in self.silver().partition_by.iter().filter(|name| *name != EVENT_DATE) {
            let reason = || format!("{name}: longer than the limit of 1 KiB for a partition value");
            let too_long = rows.longer_than(name, MAX_PARTITION_VALUE_BYTES).map(|row| (row, reason())).collect();
            rows.retain(None, too_long, PARTITION, rejects)?;
        }
        Ok(())
    }

    pub fn process(&mut self, bronze: &Bronze) -> Result<StreamOutput> {
        let mut rejects = Rejects::default();
        let mut rows = self.decode(bronze, &mut rejects);
        let time = self.time.as_deref();
        let alerts = steps::run(&mut self.steps, &mut rows, time, bronze, &mut rejects)?;
        self.reject_long_partition_values(&mut rows, &mut rejects)?;

        let written = rows.rows() as u64;
        let rejected = rejects.len() as u64;
        let counts = Counts { written, rejected, filtered: bronze.rows() as u64 - written - rejected };

        let tables = &self.tables;
        let step_alerts = alerts.step_alerts(&self.steps, bronze, &tables.silver.name);
        let mut table_rows = vec![Rows::new(&self.name, &tables.bronze, bronze.to_batch()?)];
        if written > 0 {
            let batch = outputs::silver(rows, time, bronze, &tables.silver.schema)?;
            table_rows.push(Rows::new(&self.name, &tables.silver, batch));
        }
        if let Some(batch) = rejects.finish(bronze, &tables.rejects.schema)? {
            table_rows.push(Rows::new(&self.name, &tables.rejects, batch));
        }
        if let Some(batch) = alerts.finish(bronze, &tables.silver.name, &tables.alerts.schema)? {
            table_rows.push(Rows::new(&self.name, &tables.alerts, batch));
        }
        Ok(StreamOutput { rows: table_rows, counts, step_alerts })
    }
}
