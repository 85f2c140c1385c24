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

use super::log::DeltaLog;
use crate::model::table::{EVENT_DATE, INGEST_DATE, LOG, SEQ, TableSchema};
use crate::model::{is_unset_date, is_unset_receipt};
use crate::outbox::parquet::read as read_parquet;

/// The parts of Delta's `add` action that edgehost reads.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AddAction {
    path: String,
    #[serde(default)]
    partition_values: BTreeMap<String, Option<String>>,
    size: u64,
    modification_time: i64,
    stats: Option<String>,
}

/// The parts of Delta's `remove` action that edgehost reads.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RemoveAction {
    path: String,
    deletion_timestamp: Option<i64>,
}

/// The parts of a file's statistics that edgehost reads.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct FileStats {
    num_records: u64,
    min_values: ColumnBounds,
    max_values: ColumnBounds,
}

/// The lowest or the highest value of some columns. Times are in RFC 3339.
#[derive(Deserialize)]
struct ColumnBounds {
    #[serde(rename = "_log")]
    log: String,
    #[serde(rename = "_seq")]
    seq: u64,
    #[serde(rename = "_received_at")]
    received_at: Option<String>,
    /// In `alerts`, this is the event's time of receipt. Another table may have a column of any type by this name.
    raised_at: Option<serde_json::Value>,
}

impl FileStats {
    /// The earliest time of receipt in the file, in microseconds.
    fn earliest_receipt(&self) -> Option<i64> {
        let text = match &self.min_values.received_at {
            Some(text) => text,
            None => self.min_values.raised_at.as_ref()?.as_str()?,
        };
        Some(DateTime::parse_from_rfc3339(text).ok()?.timestamp_micros())
    }

    fn has_unset_receipts(&self) -> bool {
        let Some(earliest) = self.earliest_receipt() else { return false };
        is_unset_receipt(earliest, &self.min_values.log) || is_unset_receipt(earliest, &self.max_values.log)
    }

    /// Returns `None` if the file holds rows of several logs.
    fn into_extent(self) -> Option<Extent> {
        let Self { num_records, min_values, max_values } = self;
        if min_values.log != max_values.log {
            return None;
        }
        Some(Extent { log: min_values.log, seqs: min_values.seq..=max_values.seq, rows: num_records })
    }
}

/// What the statistics say of a file that holds the rows of only one log.
#[derive(Clone)]
pub struct Extent {
    pub log: String,
    /// The lowest and the highest `_seq`. Not every `_seq` between them need be in the file.
    pub seqs: RangeInclusive<u64>,
    pub rows: u64,
}

/// A data file of a table.
#[derive(Clone)]
pub struct File {
    /// The file's name as the Delta log has it: a URL, relative to the table.
    pub url: String,
    /// The file's partition values, by column. A column whose value is null is left out.
    pub partition: BTreeMap<String, String>,
    pub size_bytes: u64,
    /// When the file's newest rows were committed, in milliseconds.
    pub written_at: i64,
    /// This is `None` if the file has no statistics, or holds rows of several logs.
    pub extent: Option<Extent>,
    /// Whether the statistics show that an unset clock gave some of the rows their time of receipt.
    pub has_unset_receipts: bool,
}

impl From<AddAction> for File {
    fn from(add: AddAction) -> Self {
        let stats = add.stats.and_then(|json| serde_json::from_str::<FileStats>(&json).ok());
        let partition = add.partition_values.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
        Self {
            url: add.path,
            partition,
            size_bytes: add.size,
            written_at: add.modification_time,
            has_unset_receipts: stats.as_ref().is_some_and(FileStats::has_unset_receipts),
            extent: stats.and_then(FileStats::into_extent),
        }
    }
}

impl File {
    /// The file's path within its table.
    pub fn path(&self) -> String {
        percent_decode_str(&self.url).decode_utf8_lossy().into_owned()
    }

    /// The date of the file's partition.
    pub fn date(&self) -> Option<NaiveDate> {
        [INGEST_DATE, EVENT_DATE].iter().find_map(|name| self.partition.get(*name)?.parse().ok())
    }

    /// Whether the file's date may come from an unset clock, and so says nothing of the age of its rows.
    pub fn is_undated(&self) -> bool {
        self.has_unset_receipts && self.date().is_some_and(|date| is_unset_date(Date32Type::from_naive_date(date)))
    }

    /// The file's partition values, in the order of the schema's `partition_by`.
    pub fn partition_of(&self, schema: &TableSchema) -> Vec<Option<String>> {
        schema.partition_by.iter().map(|name| self.partition.get(name).cloned()).collect()
    }

    /// Downloads the file. Returns `None` if the store no longer has it.
    pub async fn fetch(&self, log: &DeltaLog) -> Result<Option<Bytes>> {
        log.lake.get_if_present(&log.path(&self.path())).await
    }

    /// Downloads the file, and reads its rows with all of `schema`'s columns.
    pub async fn rows(
        &self,
        log: &DeltaLog,
        schema: &TableSchema,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let bytes = self.fetch(log).await?.with_context(|| format!("its file {} is missing", self.path()))?;
        read_parquet(bytes, schema, &self.partition_of(schema))
            .with_context(|| format!("its file {} is damaged", self.path()))
    }
}

/// The data files that a table's log names.
#[derive(Default)]
pub struct FileSet {
    /// The files that are in the table, by their `url`.
    pub live: BTreeMap<String, File>,
    /// When each of the other files was removed from the table, in milliseconds, by its `url`.
    pub removed: HashMap<String, i64>,
}

impl FileSet {
    /// Takes in an action that is newer than all before it, and so overrides them.
    pub fn apply_newer(&mut self, add: Option<AddAction>, remove: Option<RemoveAction>) {
        if let Some(add) = &add {
            self.forget(&add.path);
        }
        if let Some(remove) = &remove {
            self.forget(&remove.path);
        }
        self.apply_older(add, remove);
    }

    /// Takes in an action that is older than all before it, and so counts only if its file is not known yet.
    pub fn apply_older(&mut self, add: Option<AddAction>, remove: Option<RemoveAction>) {
        if let Some(add) = add
            && !self.is_known(&add.path)
        {
            self.live.insert(add.path.clone(), add.into());
        }
        if let Some(remove) = remove
            && !self.is_known(&remove.path)
        {
            self.removed.insert(remove.path, remove.deletion_timestamp.unwrap_or(0));
        }
    }

    fn is_known(&self, url: &str) -> bool {
        self.live.contains_key(url) || self.removed.contains_key(url)
    }

    fn forget(&mut self, url: &str) {
        self.live.remove(url);
        self.removed.remove(url);
    }

    /// Whether all of these files are still in the table.
    pub fn has_all(&self, files: &[File]) -> bool {
        files.iter().all(|file| self.live.contains_key(&file.url))
    }

    /// The live files. Those of one partition are in the order in which their rows came.
    pub fn oldest_first(&self) -> Vec<&File> {
        let mut files: Vec<&File> = self.live.values().collect();
        files.sort_by_key(|file| (file.written_at, file.extent.as_ref().map(|extent| *extent.seqs.start())));
        files
    }
}

/// The file name at the end of a URL. No two files that edgehost writes have the same name.
pub fn file_name(url: &str) -> String {
    let last_segment = url.rsplit('/').next().unwrap_or(url);
    percent_decode_str(last_segment).decode_utf8_lossy().into_owned()
}

/// Each row's `_log` and `_seq`.
pub fn ids(batch: &RecordBatch) -> Result<impl Iterator<Item = (&str, u64)>> {
    let logs = batch.column_by_name(LOG).and_then(|column| column.as_string_opt::<i32>());
    let seqs = batch.column_by_name(SEQ).and_then(|column| column.as_primitive_opt::<Int64Type>());
    let (logs, seqs) = logs.zip(seqs).context("it lacks _log or _seq")?;
    Ok(logs.iter().zip(seqs).map(|(log, seq)| (log.unwrap_or_default(), seq.unwrap_or_default() as u64)))
}

/// Calls `visit` with the `_log` and `_seq` of each row of a Parquet file, and decodes no other column.
pub fn each_id(bytes: Bytes, mut visit: impl FnMut(&str, u64)) -> Result<()> {
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let builder = ParquetRecordBatchReaderBuilder::try_new_with_options(bytes, options)?;
    let id_columns = ProjectionMask::columns(builder.parquet_schema(), [LOG, SEQ]);
    for batch in builder.with_projection(id_columns).build()? {
        for (log, seq) in ids(&batch?)? {
            visit(log, seq);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn file(date: &str, min_values: Value, max_values: Value) -> File {
        let stats = json!({"numRecords": 4, "minValues": min_values, "maxValues": max_values});
        let partition_values = [(INGEST_DATE.to_owned(), Some(date.to_owned()))].into();
        AddAction { path: "f".into(), partition_values, size: 1, modification_time: 0, stats: Some(stats.to_string()) }
            .into()
    }

    #[test]
    fn only_a_file_of_one_log_has_an_extent() {
        let lowest = || json!({"_log": "a", "_seq": 3, "raised_at": 1.5});
        let extent = file("2026-05-01", lowest(), json!({"_log": "a", "_seq": 9})).extent.unwrap();
        assert_eq!(extent.log, "a");
        assert_eq!(extent.seqs, 3..=9);
        assert_eq!(extent.rows, 4);
        assert!(file("2026-05-01", lowest(), json!({"_log": "b", "_seq": 9})).extent.is_none());
        assert!(file("2026-05-01", json!({}), json!({})).extent.is_none());
    }

    #[test]
    fn a_file_is_undated_if_an_unset_clock_gave_both_its_receipts_and_its_date() {
        for column in ["_received_at", "raised_at"] {
            let file = |date, time: &str| {
                let bounds = json!({"_log": "a", "_seq": 0, column: time});
                file(date, bounds.clone(), bounds)
            };
            assert!(file("1970-01-01", "1970-01-01T00:00:09.000Z").is_undated());
            assert!(!file("2026-05-01", "1970-01-01T00:00:09.000Z").is_undated());
            assert!(!file("1970-01-01", "2026-05-01T00:00:09.000Z").is_undated());
        }
    }
}
