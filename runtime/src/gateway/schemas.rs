//! Refuses columns that a silver table could not take, before any row is made with them: such rows
//! would wait in the outbox for good.
//!
//! The schemas in use are noted in the `data_dir`, so the lake is asked only when they change.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::config::{Config, ConfigError};
use crate::lake::{self, Lake};
use crate::model::table::{TableName, TableSchema};
use crate::pipeline::Stream;
use crate::support::disk::{self, IfExists};

/// The gateway must start without the lake, so it waits no longer for an answer.
const LAKE_TIMEOUT: Duration = Duration::from_secs(2);

pub async fn admit(config: &Config, lake: Option<&Lake>, streams: &[Stream]) -> Result<()> {
    let Some(lake) = lake else { return Ok(()) };
    let path = config.data_dir.join("schemas.json");
    let before: BTreeMap<String, TableSchema> =
        std::fs::read(&path).ok().and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
    let checks = streams.iter().map(async |stream| {
        let (table, wanted) = (TableName::Silver(stream.name.to_string()), stream.silver());
        let place = format!("{}/{table}", lake.name());
        let noted = before.get(&place);
        if noted.is_some_and(|noted| noted.widened(wanted).as_ref() == Ok(noted)) {
            return Ok(None);
        }
        let answer = tokio::time::timeout(LAKE_TIMEOUT, lake::read::schema(lake, &table)).await;
        let current = answer.ok().and_then(Result::ok).unwrap_or_else(|| noted.cloned());
        match current.map_or(Ok(wanted.clone()), |current| current.widened(wanted)) {
            Ok(schema) => Ok(Some((place, schema))),
            Err(why) => Err(ConfigError(format!(
                "stream {:?} does not fit {place}: {why}; undo the change, use a new name for the column or the stream, or move the table away",
                stream.name
            ))),
        }
    });
    let mut after = before.clone();
    after.extend(futures::future::try_join_all(checks).await?.into_iter().flatten());
    if after != before {
        disk::write_whole(&path, [serde_json::to_vec(&after)?], IfExists::Replace)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
