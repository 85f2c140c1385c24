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
use crate::model::limits::{EVENT_BYTES, PARTITION_VALUE_BYTES};
use crate::model::table::{Column, ColumnType, StreamTables, TableSchema};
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
    decoder: Option<(String, Decoder)>,
    /// `None` for a stream that the journal holds and the config no longer has.
    rows: Option<RowDecoder>,
    declared: Vec<Column>,
    time: Option<String>,
}

/// What a batch became. Tables that got no rows are left out.
#[derive(Default)]
pub struct StreamOutput {
    pub rows: Vec<Rows>,
    pub counts: Counts,
    pub alarms: Vec<StepAlert>,
}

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
        config
            .time
            .iter()
            .try_for_each(|time| check_column(files, "time", time, &columns, &[ColumnType::Timestamp]))?;
        for (at, column) in config.partition_by.iter().enumerate() {
            check_column(
                files,
                "partition_by",
                column,
                &columns,
                &[ColumnType::String, ColumnType::Long, ColumnType::Boolean],
            )?;
            if config.partition_by[..at].contains(column) {
                return Err(files.error(column, format!("partition_by names {:?} twice", column.get_ref())));
            }
        }
        let partition_by: Vec<String> = config.partition_by.iter().map(|name| name.get_ref().clone()).collect();
        Ok(Self {
            steps,
            decoder,
            rows: Some(RowDecoder::new(config)),
            declared: config.declared(),
            time: config.time.clone().map(At::into_inner),
            ..Self::bare(name, TableSchema::silver(&columns, &partition_by))
        })
    }

    /// A stream that left the config while the journal held events of it. They reach bronze and rejects.
    pub fn removed(name: &str) -> Self {
        Self::bare(name, TableSchema::silver(&[], &[]))
    }

    fn bare(name: &str, silver_schema: TableSchema) -> Self {
        Self {
            name: name.into(),
            tables: StreamTables::new(name, silver_schema),
            steps: Vec::new(),
            decoder: None,
            rows: None,
            declared: Vec::new(),
            time: None,
        }
    }

    pub fn is_removed(&self) -> bool {
        self.rows.is_none()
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

    fn decode(&mut self, bronze: &Bronze, rejects: &mut Rejects) -> RowSet {
        let all = 0..bronze.rows();
        let Some(rows) = &mut self.rows else {
            all.for_each(|place| rejects.push(place, DECODE, "the stream is no longer in the config".into()));
            return RowSet::empty(&[]);
        };
        let mut decoded = match &mut self.decoder {
            None => {
                rows.decode(all.len(), all.map(|place| (place, bronze.envelope(place), bronze.payload.value(place))))
            }
            Some((name, decoder)) => {
                let texts = decoder.decode(bronze);
                let events = texts.iter().enumerate().filter_map(|(place, text)| match text {
                    // It may have been cut short, so the decoder's answer cannot be believed.
                    _ if bronze.payload.value(place).len() > EVENT_BYTES => {
                        Some((place, bronze.envelope(place), bronze.payload.value(place)))
                    }
                    Ok(json) => Some((place, bronze.envelope(place), json.as_bytes())),
                    Err(why) => {
                        rejects.push(place, name, why.clone());
                        None
                    }
                });
                rows.decode(all.len(), events)
            }
        };
        decoded.rejections.drain(..).for_each(|(place, reason)| rejects.push(place, DECODE, reason));
        RowSet::new(&self.declared, decoded)
    }

    pub fn process(&mut self, bronze: &Bronze) -> Result<StreamOutput> {
        let mut rejects = Rejects::default();
        let mut frame = self.decode(bronze, &mut rejects);
        let alerts = steps::run(&mut self.steps, &mut frame, self.time.as_deref(), bronze, &mut rejects)?;

        let tables = &self.tables;
        let silver_name = &tables.silver.name;
        let silver = &tables.silver.schema;
        for name in &silver.partition_by[1..] {
            let too_long = frame
                .longer_than(name, PARTITION_VALUE_BYTES)
                .map(|row| (row, format!("{name}: longer than the limit of 1 KiB for a partition value")));
            frame.retain(None, too_long.collect(), PARTITION, &mut rejects)?;
        }

        let (written, rejected) = (frame.rows() as u64, rejects.len() as u64);
        let alarms = alerts.alarms(&self.steps, bronze, silver_name);
        let mut rows = vec![Rows::new(&self.name, &tables.bronze, bronze.to_batch()?)];
        if written > 0 {
            rows.push(Rows::new(
                &self.name,
                &tables.silver,
                outputs::silver(frame, self.time.as_deref(), bronze, silver)?,
            ));
        }
        if let Some(batch) = rejects.finish(bronze, &tables.rejects.schema)? {
            rows.push(Rows::new(&self.name, &tables.rejects, batch));
        }
        if let Some(batch) = alerts.finish(bronze, silver_name, &tables.alerts.schema)? {
            rows.push(Rows::new(&self.name, &tables.alerts, batch));
        }
        Ok(StreamOutput {
            rows,
            counts: Counts { written, rejected, filtered: bronze.rows() as u64 - written - rejected },
            alarms,
        })
    }
}
