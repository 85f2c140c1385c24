//! Refuses columns that a silver or gold table could not take, before any row is made with them: such rows
//! would wait in the outbox for good.
//!
//! The schemas in use are noted in the `data_dir`, so the lake is asked only when they change.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::config::{Config, ConfigError};
use crate::lake::{self, Lake};
use crate::model::table::TableSchema;
use crate::pipeline::Flow;
use crate::support::disk::{self, IfExists};

/// The gateway must start without the lake, so it waits no longer for an answer.
const LAKE_TIMEOUT: Duration = Duration::from_secs(2);

/// By the table's place in its lake.
type Schemas = BTreeMap<String, TableSchema>;

/// For `check`, which uses no network and writes nothing.
pub async fn check(lake: &Lake, flow: &Flow) -> Result<(), ConfigError> {
    if lake.is_folder() { fit(lake, flow, &Schemas::new(), false).await.map(drop) } else { Ok(()) }
}

/// With `has_backlog`, rows of the noted schemas may still be on their way to the lake.
pub async fn admit(config: &Config, lake: Option<&Lake>, flow: &Flow, has_backlog: bool) -> Result<()> {
    let Some(lake) = lake else { return Ok(()) };
    let path = config.data_dir.join("schemas.json");
    let before: Schemas =
        std::fs::read(&path).ok().and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
    let after = fit(lake, flow, &before, has_backlog).await?;
    if after != before {
        disk::write_whole(&path, [serde_json::to_vec(&after)?], IfExists::Replace)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// The schemas once the flow's rows are in their tables.
async fn fit(lake: &Lake, flow: &Flow, before: &Schemas, has_backlog: bool) -> Result<Schemas, ConfigError> {
    let streams = flow.streams.iter().map(|it| ("stream", &*it.name, &it.tables[1]));
    let windows = flow.windows.iter().map(|it| ("window", it.name.as_str(), &it.tables[0]));
    let checks = streams.chain(windows).map(async |(noun, name, (table, wanted))| {
        let place = format!("{}/{table}", lake.name());
        let noted = before.get(&place);
        if noted.is_some_and(|noted| noted.widened(wanted).as_ref() == Ok(noted)) {
            return Ok(None);
        }
        let answer = tokio::time::timeout(LAKE_TIMEOUT, lake::read::schema(lake, table)).await;
        let current = answer.ok().and_then(Result::ok).unwrap_or_else(|| noted.cloned());
        let earlier = [noted.filter(|_| has_backlog), current.as_ref()];
        match earlier.into_iter().flatten().try_fold((**wanted).clone(), |schema, earlier| earlier.widened(&schema)) {
            Ok(schema) => Ok(Some((place, schema))),
            Err(why) => Err(ConfigError(format!(
                "{noun} {name:?} does not fit {place}: {why}; undo the change, use a new name for the column or the {noun}, or move the table away"
            ))),
        }
    });
    let mut after = before.clone();
    after.extend(futures::future::try_join_all(checks).await?.into_iter().flatten());
    Ok(after)
}
