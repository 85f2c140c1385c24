//! Refuses columns that a silver or gold table could not take, before any row is made with them: such rows
//! would wait in the outbox for good.
//!
//! The schemas in use are recorded in the `data_dir`, so the lake is asked only when they change.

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

/// The schema of each table, by its [`table_location`].
type RecordedSchemas = BTreeMap<String, TableSchema>;

/// Checks the flow's tables for `edgehost check`. That command uses no network and writes nothing, so only a lake in
/// a folder is looked at.
pub async fn check(config: &Config, lake: &Lake, flow: &Flow) -> Result<(), ConfigError> {
    if lake.is_folder() {
        let check = SchemaCheck { config, lake, recorded: &RecordedSchemas::new(), has_backlog: false };
        check.widen_all(flow).await?;
    }
    Ok(())
}

/// Checks the tables of a flow that is about to run, and records the schemas that they will have.
///
/// With `has_backlog`, rows of the schemas recorded so far may still be on their way to the lake.
pub(super) async fn check_and_record(config: &Config, lake: &Lake, flow: &Flow, has_backlog: bool) -> Result<()> {
    let recorded = read_recorded(config);
    let check = SchemaCheck { config, lake, recorded: &recorded, has_backlog };
    let widened = check.widen_all(flow).await?;
    if widened != recorded {
        write_recorded(config, &widened)?;
    }
    Ok(())
}

/// Says why a stream's silver must be migrated, if the table or the rows on their way there cannot take the
/// stream's columns.
pub async fn migration_reason(config: &Config, lake: &Lake, stream: &Stream) -> Result<Option<String>> {
    let TableDef { name: table, schema: wanted } = &stream.tables.silver;
    let in_lake = lake::read::schema(lake, table).await?;
    let recorded = read_recorded(config).remove(&table_location(lake, table));
    for earlier in [in_lake, recorded].into_iter().flatten() {
        if let Err(why) = earlier.widened(wanted) {
            return Ok(Some(why));
        }
    }
    Ok(None)
}

/// Forgets the recorded schema of a table that has been migrated.
pub fn forget(config: &Config, lake: &Lake, table: &TableName) -> Result<()> {
    let mut recorded = read_recorded(config);
    if recorded.remove(&table_location(lake, table)).is_some() {
        write_recorded(config, &recorded)?;
    }
    Ok(())
}

/// A file that is missing or cannot be read counts as empty, and the lake is then asked again.
fn read_recorded(config: &Config) -> RecordedSchemas {
    let Ok(json) = std::fs::read(config.data_dir.join(FILE)) else { return RecordedSchemas::new() };
    serde_json::from_slice(&json).unwrap_or_default()
}

fn write_recorded(config: &Config, schemas: &RecordedSchemas) -> Result<()> {
    let path = config.data_dir.join(FILE);
    disk::write_whole(&path, [serde_json::to_vec(schemas)?], IfExists::Replace)
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Names a table together with its lake, since the config may come to name another lake.
fn table_location(lake: &Lake, table: &TableName) -> String {
    format!("{}/{table}", lake.name())
}

/// A stream's silver or a window's gold: a table whose columns come from the config.
struct ConfiguredTable<'a> {
    /// Either "stream" or "window".
    owner_kind: &'static str,
    owner: &'a str,
    table: &'a TableDef,
}

fn configured_tables(flow: &Flow) -> Vec<ConfiguredTable<'_>> {
    let mut tables = Vec::new();
    for stream in &flow.streams {
        tables.push(ConfiguredTable { owner_kind: "stream", owner: &stream.name, table: &stream.tables.silver });
    }
    for window in &flow.windows {
        tables.push(ConfiguredTable { owner_kind: "window", owner: &window.name, table: &window.tables.gold });
    }
    tables
}

struct SchemaCheck<'a> {
    config: &'a Config,
    lake: &'a Lake,
    recorded: &'a RecordedSchemas,
    /// Whether rows of the recorded schemas may still be on their way to the lake.
    has_backlog: bool,
}

impl SchemaCheck<'_> {
    /// Returns the recorded schemas as they will be once the flow's rows are in their tables.
    async fn widen_all(&self, flow: &Flow) -> Result<RecordedSchemas, ConfigError> {
        let tables = configured_tables(flow);
        // The lake is asked about all tables at once, so that their timeouts do not add up.
        let schemas = futures::future::try_join_all(tables.iter().map(|table| self.widen(table))).await?;
        let mut widened = self.recorded.clone();
        for (configured, schema) in tables.iter().zip(schemas) {
            widened.insert(table_location(self.lake, &configured.table.name), schema);
        }
        Ok(widened)
    }

    /// Returns the schema that a table will have once it also holds rows of the configured columns.
    async fn widen(&self, configured: &ConfiguredTable<'_>) -> Result<TableSchema, ConfigError> {
        let TableDef { name: table, schema: wanted } = configured.table;
        let recorded = self.recorded.get(&table_location(self.lake, table));
        if let Some(recorded) = recorded
            && recorded.widened(wanted).as_ref() == Ok(recorded)
        {
            return Ok(recorded.clone());
        }
        let in_lake = match tokio::time::timeout(LAKE_TIMEOUT, lake::read::schema(self.lake, table)).await {
            Ok(Ok(schema)) => schema,
            // Without an answer from the lake, the record is the best that is known.
            Ok(Err(_)) | Err(_) => recorded.cloned(),
        };
        let mut schema = TableSchema::clone(wanted);
        if self.has_backlog
            && let Some(recorded) = recorded
        {
            schema = recorded.widened(&schema).map_err(|why| self.conflict(configured, &why))?;
        }
        if let Some(in_lake) = in_lake {
            schema = in_lake.widened(&schema).map_err(|why| self.conflict(configured, &why))?;
        }
        Ok(schema)
    }

    fn conflict(&self, configured: &ConfiguredTable<'_>, why: &str) -> ConfigError {
        let ConfiguredTable { owner_kind, owner, table } = configured;
        let location = table_location(self.lake, &table.name);
        let remedy = self.remedy(&table.name);
        ConfigError::new(format!(
            "{owner_kind} {owner:?} does not fit {location}: {why}; \
             undo the change, use a new name for the column or the {owner_kind}, {remedy}"
        ))
    }

    fn remedy(&self, table: &TableName) -> String {
        let TableName::Silver(stream) = table else { return "or move the table away".into() };
        let mut options = String::new();
        for path in self.config.files.paths() {
            options += &format!(" --config {}", shell_quote(&path.to_string_lossy()));
        }
        format!("or rebuild the table from bronze with: edgehost replay{options} {stream}")
    }
}
