//! A table's data files, as its log names them, and which events are in them.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;

use anyhow::{Context, Result};
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Date32Type, Int64Type};
use bytes::Bytes;
use chrono::{DateTime, NaiveDate};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::log::Log;
use crate::model::table::{EVENT_DATE, INGEST_DATE, LOG, SEQ, TableSchema};
use crate::model::{is_unset_date, is_unset_receipt};
use crate::outbox::parquet::read;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Add {
    path: String,
    #[serde(default)]
    partition_values: BTreeMap<String, Option<String>>,
    size: u64,
    modification_time: i64,
    stats: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Remove {
    path: String,
    deletion_timestamp: Option<i64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Stats {
    num_records: u64,
    min_values: Bounds,
    max_values: Bounds,
}

#[derive(Deserialize)]
struct Bounds {
    _log: String,
    _seq: u64,
    /// RFC 3339. An alert's `raised_at` is its event's time of receipt.
    _received_at: Option<String>,
    raised_at: Option<serde_json::Value>,
}

impl Stats {
    fn has_unset_receipts(&self) -> bool {
        let Self { min_values: lowest, max_values: highest, .. } = self;
        let earliest = lowest._received_at.as_deref().or_else(|| lowest.raised_at.as_ref()?.as_str());
        let earliest = earliest.and_then(|text| DateTime::parse_from_rfc3339(text).ok());
        earliest
            .is_some_and(|time| [lowest, highest].iter().any(|it| is_unset_receipt(time.timestamp_micros(), &it._log)))
    }
}

/// What the statistics say of a file that holds one log's rows.
#[derive(Clone)]
pub struct Extent {
    pub log: String,
    pub seqs: RangeInclusive<u64>,
    pub rows: u64,
}

#[derive(Clone)]
pub struct File {
    /// As the log has it: a URL, relative to the table.
    pub url: String,
    /// Columns with no value are left out.
    pub partition: BTreeMap<String, String>,
    pub size_bytes: u64,
    /// When its newest rows were committed, in milliseconds.
    pub written_at: i64,
    pub extent: Option<Extent>,
    /// By its statistics, an unset clock stamped some of its rows.
    pub has_unset_receipts: bool,
}

#[derive(Default)]
pub struct Files {
    /// By their `url`.
    pub live: BTreeMap<String, File>,
    /// When each was removed, in milliseconds.
    pub removed: HashMap<String, i64>,
}

impl From<Add> for File {
    fn from(add: Add) -> Self {
        let stats = add.stats.and_then(|json| serde_json::from_str::<Stats>(&json).ok());
        let has_unset_receipts = stats.as_ref().is_some_and(Stats::has_unset_receipts);
        let extent = stats.filter(|it| it.min_values._log == it.max_values._log).map(|it| Extent {
            log: it.min_values._log,
            seqs: it.min_values._seq..=it.max_values._seq,
            rows: it.num_records,
        });
        let partition = add.partition_values.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
        Self {
            url: add.path,
            partition,
            size_bytes: add.size,
            written_at: add.modification_time,
            extent,
            has_unset_receipts,
        }
    }
}

impl Files {
    /// Takes an action that is newer than all before it.
    pub fn apply(&mut self, add: Option<Add>, remove: Option<Remove>) {
        for path in add.iter().map(|it| &it.path).chain(remove.iter().map(|it| &it.path)) {
            self.live.remove(path);
            self.removed.remove(path);
        }
        self.apply_older(add, remove);
    }

    /// Takes an action that is older than all before it.
    pub fn apply_older(&mut self, add: Option<Add>, remove: Option<Remove>) {
        if let Some(add) = add.filter(|add| !self.removed.contains_key(&add.path)) {
            self.live.entry(add.path.clone()).or_insert_with(|| add.into());
        }
        if let Some(remove) = remove.filter(|remove| !self.live.contains_key(&remove.path)) {
            self.removed.entry(remove.path).or_insert(remove.deletion_timestamp.unwrap_or(0));
        }
    }

    /// In the order in which their rows came, within each partition.
    pub fn oldest_first(&self) -> Vec<&File> {
        let mut files: Vec<&File> = self.live.values().collect();
        files.sort_by_key(|file| (file.written_at, file.extent.as_ref().map(|it| *it.seqs.start())));
        files
    }
}

/// A file's own name, which no other file of ours has.
pub fn name_in(url: &str) -> String {
    percent_decode_str(url.rsplit('/').next().unwrap_or(url)).decode_utf8_lossy().into_owned()
}

/// Each row's `_log` and `_seq`.
pub fn ids(batch: &RecordBatch) -> Result<impl Iterator<Item = (&str, u64)>> {
    let logs = batch.column_by_name(LOG).and_then(|it| it.as_string_opt::<i32>());
    let seqs = batch.column_by_name(SEQ).and_then(|it| it.as_primitive_opt::<Int64Type>());
    let (logs, seqs) = logs.zip(seqs).context("it lacks _log or _seq")?;
    Ok(logs.iter().zip(seqs).map(|(log, seq)| (log.unwrap_or_default(), seq.unwrap_or_default() as u64)))
}

impl File {
    /// Within its table.
    pub fn path(&self) -> String {
        percent_decode_str(&self.url).decode_utf8_lossy().into_owned()
    }

    pub fn date(&self) -> Option<NaiveDate> {
        [INGEST_DATE, EVENT_DATE].iter().find_map(|name| self.partition.get(*name)?.parse().ok())
    }

    /// Whether its date may come from an unset clock, and so says nothing of the age of its rows.
    pub fn is_undated(&self) -> bool {
        self.has_unset_receipts && self.date().is_some_and(|date| is_unset_date(Date32Type::from_naive_date(date)))
    }

    /// In the order of the schema's `partition_by`.
    pub fn partition_of(&self, schema: &TableSchema) -> Vec<Option<String>> {
        schema.partition_by.iter().map(|name| self.partition.get(name).cloned()).collect()
    }

    /// `None` if the store no longer has it.
    pub async fn fetch(&self, log: &Log) -> Result<Option<Bytes>> {
        log.lake.get_if_present(&log.path(&self.path())).await
    }

    pub async fn rows(
        &self,
        log: &Log,
        schema: &TableSchema,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let bytes = self.fetch(log).await?.with_context(|| format!("its file {} is missing", self.path()))?;
        read(bytes, schema, &self.partition_of(schema)).with_context(|| format!("its file {} is damaged", self.path()))
    }
}

/// Calls `see` with each row's `_log` and `_seq`, and decodes no other column.
pub fn each_id(bytes: Bytes, mut see: impl FnMut(&str, u64)) -> Result<()> {
    let builder = ParquetRecordBatchReaderBuilder::try_new_with_options(
        bytes,
        ArrowReaderOptions::new().with_skip_arrow_metadata(true),
    )?;
    let wanted = ProjectionMask::columns(builder.parquet_schema(), [LOG, SEQ]);
    for batch in builder.with_projection(wanted).build()? {
        ids(&batch?)?.for_each(|(log, seq)| see(log, seq));
    }
    Ok(())
}
