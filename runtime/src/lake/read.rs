//! Reads tables back, for `show`, for checks at start, and for a worker that is given a partition.

use anyhow::Result;
use arrow::array::RecordBatch;

use super::files::File;
use super::log::Log;
use super::{Lake, txn};
use crate::model::partition::{Partition, Place};
use crate::model::table::{TableName, TableSchema};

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
pub async fn places(lake: &Lake, stream: &str, partitions: &[Partition]) -> Result<Vec<Option<Place>>> {
    let [bronze, silver, ..] = TableName::of_stream(stream);
    let positions =
        async |table| anyhow::Ok(Log::new(lake, &table)?.head().await?.map(|it| it.positions).unwrap_or_default());
    let (bronze, silver) = tokio::try_join!(positions(bronze), positions(silver))?;
    Ok(partitions.iter().map(|partition| txn::place(partition, &bronze, &silver)).collect())
}

impl Contents {
    /// `None` if the table does not exist yet.
    pub async fn list(lake: &Lake, name: &TableName) -> Result<Option<Self>> {
        let log = Log::with_files(lake, name)?;
        let Some(head) = log.head().await? else { return Ok(None) };
        let files = head.files.oldest_first().into_iter().cloned().collect();
        Ok(Some(Self { log, schema: head.metadata.schema()?, files }))
    }

    pub async fn read(&self, file: &File) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        file.rows(&self.log, &self.schema).await
    }
}
