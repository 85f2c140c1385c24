//! Reads tables back, for `show`, for checks at start, and for a worker that is given a partition.

use anyhow::Result;
use arrow::array::RecordBatch;
use deltalake_core::kernel::Snapshot;
use futures::TryStreamExt;

use super::Lake;
use super::log::Log;
use super::txn;
use crate::model::partition::{Partition, Place};
use crate::model::table::{TableName, TableSchema};
use crate::outbox::parquet;

/// A table as of one version.
pub struct Contents {
    lake: Lake,
    name: TableName,
    pub schema: TableSchema,
    /// Oldest first.
    pub files: Vec<File>,
}

pub struct File {
    path: String,
    /// When its commit was drafted, in milliseconds.
    pub written_at: i64,
    /// In the order of the schema's `partition_by`.
    pub partition: Vec<Option<String>>,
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
        let Some(schema) = schema(lake, name).await? else { return Ok(None) };
        let log = lake.log_store(name)?;
        let snapshot = Snapshot::try_new(&*log, None).await?;
        let files = snapshot.file_views(&*log, None).map_ok(|file| {
            let mut values = file.partition_values_map();
            let partition = schema.partition_by.iter().map(|column| values.remove(column).flatten()).collect();
            File { path: file.path().into_owned(), written_at: file.modification_time(), partition }
        });
        let mut files: Vec<File> = files.try_collect().await?;
        files.sort_by_key(|file| file.written_at);
        Ok(Some(Self { lake: lake.clone(), name: name.clone(), schema, files }))
    }

    pub async fn read(&self, file: &File) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        parquet::read(self.lake.get(&format!("{}/{}", self.name, file.path)).await?, &self.schema, &file.partition)
    }
}
