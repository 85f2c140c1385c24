//! Reads tables back, for `show` and the console, for checks at start, and for a worker that is given a partition.

use anyhow::Result;
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Int64Type, TimestampMicrosecondType};

use super::files::File;
use super::log::Log;
use super::{Lake, txn};
use crate::model::external_log::{ExternalLog, LogOffset};
use crate::model::table::{RECEIVED_AT, SEQ, TableName, TableSchema, WINDOW_END};

/// A table as of one version.
pub struct Contents {
    log: Log,
    pub schema: TableSchema,
    /// Oldest first.
    pub files: Vec<File>,
}

/// A table's schema, if the table exists.
pub async fn schema(lake: &Lake, name: &TableName) -> Result<Option<TableSchema>> {
    Log::new(lake, name)?.metadata().await?.map(|metadata| metadata.schema()).transpose()
}

/// How far the lake has each of some partitions of one stream.
pub async fn places(lake: &Lake, stream: &str, partitions: &[ExternalLog]) -> Result<Vec<Option<LogOffset>>> {
    let [bronze, silver, ..] = TableName::of_stream(stream);
    let positions =
        async |table| anyhow::Ok(Log::new(lake, &table)?.head().await?.map(|it| it.positions).unwrap_or_default());
    let (bronze, silver) = tokio::try_join!(positions(bronze), positions(silver))?;
    Ok(partitions.iter().map(|partition| txn::place(partition, &bronze, &silver)).collect())
}

/// When a row came or its window ended, and its number.
pub fn arrival(batch: &RecordBatch, row: usize) -> Option<(i64, i64)> {
    let times = [RECEIVED_AT, "raised_at", WINDOW_END]
        .into_iter()
        .find_map(|name| batch.column_by_name(name)?.as_primitive_opt::<TimestampMicrosecondType>())?;
    Some((times.value(row), batch.column_by_name(SEQ)?.as_primitive_opt::<Int64Type>()?.value(row)))
}

impl Contents {
    /// `None` if the table does not exist yet.
    pub async fn list(lake: &Lake, name: &TableName) -> Result<Option<Self>> {
        let log = Log::with_files(lake, name)?;
        let Some(head) = log.head().await? else { return Ok(None) };
        let files = head.files.oldest_first().into_iter().cloned().collect();
        Ok(Some(Self { log, schema: head.metadata.schema()?, files }))
    }

    /// The newest rows, oldest first. It reads whole commits from the last back, until it has enough.
    pub async fn newest(&self, limit: usize) -> Result<Vec<(RecordBatch, usize)>> {
        let mut rows: Vec<(RecordBatch, usize)> = Vec::new();
        for commit in self.files.chunk_by(|a, b| a.written_at == b.written_at).rev() {
            for file in commit {
                for batch in self.read(file).await? {
                    let batch = batch?;
                    rows.extend(
                        (batch.num_rows().saturating_sub(limit)..batch.num_rows()).map(|row| (batch.clone(), row)),
                    );
                }
                rows.sort_by_cached_key(|(batch, row)| arrival(batch, *row));
                rows.drain(..rows.len().saturating_sub(limit));
            }
            if rows.len() >= limit {
                break;
            }
        }
        Ok(rows)
    }

    pub async fn read(&self, file: &File) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        file.rows(&self.log, &self.schema).await
    }
}
