//! Reads tables back: for `show` and the console, for checks at start, and for a worker that resumes an external log.

use anyhow::Result;
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Int64Type, TimestampMicrosecondType};

use super::files::File;
use super::log::{DeltaLog, TxnVersions};
use super::{Lake, txn};
use crate::model::external_log::{ExternalLog, LogOffset};
use crate::model::table::{RAISED_AT, RECEIVED_AT, SEQ, TableName, TableSchema, WINDOW_END};

/// A table's schema, or `None` if the table does not exist.
pub async fn schema(lake: &Lake, name: &TableName) -> Result<Option<TableSchema>> {
    let Some(metadata) = DeltaLog::new(lake, name)?.metadata().await? else { return Ok(None) };
    Ok(Some(metadata.schema()?))
}

/// The offset up to which the lake has each of some external logs of one stream. A log that is new to it has `None`.
pub async fn external_log_offsets(lake: &Lake, stream: &str, logs: &[ExternalLog]) -> Result<Vec<Option<LogOffset>>> {
    let (bronze, silver) =
        tokio::try_join!(txns(lake, TableName::Bronze(stream.into())), txns(lake, TableName::Silver(stream.into())),)?;
    Ok(logs.iter().map(|log| txn::log_offset(log, &bronze, &silver)).collect())
}

/// A table's `txn` versions. A table that does not exist has none.
async fn txns(lake: &Lake, table: TableName) -> Result<TxnVersions> {
    let head = DeltaLog::new(lake, &table)?.head().await?;
    Ok(head.map(|head| head.txns).unwrap_or_default())
}

/// The key that sorts rows by arrival: when a row was received or its window ended, and then its `_seq`.
pub fn arrival(batch: &RecordBatch, row: usize) -> Option<(i64, i64)> {
    let times = [RECEIVED_AT, RAISED_AT, WINDOW_END]
        .into_iter()
        .find_map(|name| batch.column_by_name(name)?.as_primitive_opt::<TimestampMicrosecondType>())?;
    let seqs = batch.column_by_name(SEQ)?.as_primitive_opt::<Int64Type>()?;
    Some((times.value(row), seqs.value(row)))
}

/// A table's schema and data files, as of one version.
pub struct TableSnapshot {
    log: DeltaLog,
    pub schema: TableSchema,
    /// The table's files, with the oldest first.
    pub files: Vec<File>,
}

impl TableSnapshot {
    /// Lists the newest version. Returns `None` if the table does not exist yet.
    pub async fn list(lake: &Lake, name: &TableName) -> Result<Option<Self>> {
        let log = DeltaLog::with_files(lake, name)?;
        let Some(head) = log.head().await? else { return Ok(None) };
        let files = head.files.oldest_first().into_iter().cloned().collect();
        Ok(Some(Self { log, schema: head.metadata.schema()?, files }))
    }

    /// The newest `limit` rows, with the oldest of them first. Each is a batch and the row's index in it.
    ///
    /// This reads whole commits, from the last one back, until it has enough rows.
    pub async fn newest(&self, limit: usize) -> Result<Vec<(RecordBatch, usize)>> {
        let mut rows: Vec<(RecordBatch, usize)> = Vec::new();
        for files_of_commit in self.files.chunk_by(|a, b| a.written_at == b.written_at).rev() {
            for file in files_of_commit {
                for batch in self.read(file).await? {
                    let batch = batch?;
                    for row in batch.num_rows().saturating_sub(limit)..batch.num_rows() {
                        rows.push((batch.clone(), row));
                    }
                }
                rows.sort_by_cached_key(|(batch, row)| arrival(batch, *row));
                let surplus = rows.len().saturating_sub(limit);
                rows.drain(..surplus);
            }
            if rows.len() >= limit {
                break;
            }
        }
        Ok(rows)
    }

    /// Downloads one of the table's files, and reads its rows.
    pub async fn read(&self, file: &File) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        file.rows(&self.log, &self.schema).await
    }
}
