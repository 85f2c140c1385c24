//! Refuses columns that a silver or gold table could not take, before any row is made with them: such rows
//! would wait in the outbox for good.
//!
//! The schemas in use are noted in the `data_dir`, so the lake is asked only when they change.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::config::ConfigError;
use crate::gateway::Config;
use crate::lake::{self, Lake};
use crate::model::table::{TableDef, TableName, TableSchema};
use crate::pipeline::{Flow, Stream};
use crate::support::disk::{self, IfExists};
use crate::support::text::shell_quote;

const FILE: &str = "schemas.json";
/// The gateway must start without the lake, so it waits no longer for an answer.
const LAKE_TIMEOUT: Duration = Duration::from_secs(2);

/// By the table's place in its lake.
type Schemas = BTreeMap<String, TableSchema>;

/// For `check`, which uses no network and writes nothing.
pub async fn check(config: &Config, lake: &Lake, flow: &Flow) -> Result<(), ConfigError> {
    if lake.is_folder() { fit(config, lake, flow, &Schemas::new(), false).await.map(drop) } else { Ok(()) }
}

/// With `has_backlog`, rows of the noted schemas may still be on their way to the lake.
pub async fn admit(config: &Config, lake: Option<&Lake>, flow: &Flow, has_backlog: bool) -> Result<()> {
    let Some(lake) = lake else { return Ok(()) };
    let before = noted(config);
    let after = fit(config, lake, flow, &before, has_backlog).await?;
    if after == before { Ok(()) } else { note(config, &after) }
}

fn noted(config: &Config) -> Schemas {
    std::fs::read(config.data_dir.join(FILE))
        .ok()
        .and_then(|json| serde_json::from_slice(&json).ok())
        .unwrap_or_default()
}

fn note(config: &Config, schemas: &Schemas) -> Result<()> {
    let path = config.data_dir.join(FILE);
    disk::write_whole(&path, [serde_json::to_vec(schemas)?], IfExists::Replace)
        .with_context(|| format!("cannot write {}", path.display()))
}

fn place(lake: &Lake, table: &TableName) -> String {
    format!("{}/{table}", lake.name())
}

/// Why a stream's silver, or its rows that are on their way there, must be migrated, if so.
pub async fn misfit(config: &Config, lake: &Lake, stream: &Stream) -> Result<Option<String>> {
    let TableDef { name: table, schema: wanted } = &stream.tables.silver;
    let earlier = [lake::read::schema(lake, table).await?, noted(config).remove(&place(lake, table))];
    Ok(earlier.iter().flatten().find_map(|earlier| earlier.widened(wanted).err()))
}

/// For a table that has been migrated.
pub fn forget(config: &Config, lake: &Lake, table: &TableName) -> Result<()> {
    let mut schemas = noted(config);
    schemas.remove(&place(lake, table)).map_or(Ok(()), |_| note(config, &schemas))
}

fn remedy(config: &Config, table: &TableName) -> String {
    let TableName::Silver(stream) = table else { return "or move the table away".into() };
    let files =
        config.files.paths().into_iter().map(|path| format!(" --config {}", shell_quote(&path.to_string_lossy())));
    format!("or rebuild the table from bronze with: edgehost replay{} {stream}", files.collect::<String>())
}

/// The schemas once the flow's rows are in their tables.
async fn fit(
    config: &Config,
    lake: &Lake,
    flow: &Flow,
    before: &Schemas,
    has_backlog: bool,
) -> Result<Schemas, ConfigError> {
    let streams = flow.streams.iter().map(|it| ("stream", &*it.name, &it.tables.silver));
    let windows = flow.windows.iter().map(|it| ("window", it.name.as_str(), &it.tables.gold));
    let checks = streams.chain(windows).map(async |(noun, name, TableDef { name: table, schema: wanted })| {
        let place = place(lake, table);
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
                "{noun} {name:?} does not fit {place}: {why}; undo the change, use a new name for the column or the {noun}, {}", remedy(config, table)
            ))),
        }
    });
    let mut after = before.clone();
    after.extend(futures::future::try_join_all(checks).await?.into_iter().flatten());
    Ok(after)
}
