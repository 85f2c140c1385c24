//! The Delta actions that a commit is made of.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::files::File;
use crate::model::table::{Column, TableSchema};
use crate::support::clock::Clock;

pub const READER_VERSION: i32 = 1;
pub const WRITER_VERSION: i32 = 2;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
/// An action names its file by a relative URL, so the `%` of an escaped folder name is escaped again.
const ESCAPED_IN_URL: &AsciiSet = &ESCAPED.remove(b'/').remove(b'=');
/// Readers take partition values from the log, so a folder's name may be cut to suit any disk.
const FOLDER_PART_BYTES: usize = 120;

/// The time in the unit of Delta's log: milliseconds since 1970-01-01 UTC.
pub fn epoch_millis(clock: &Clock) -> i64 {
    clock.now_micros() / 1000
}

pub fn txn(app_id: &str, version: i64, clock: &Clock) -> Value {
    json!({"txn": {"appId": app_id, "version": version, "lastUpdated": epoch_millis(clock)}})
}

fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars().map(|c| utf8_percent_encode(c.encode_utf8(&mut [0; 4]), ESCAPED).to_string()) {
        if escaped.len() + c.len() > FOLDER_PART_BYTES {
            break;
        }
        escaped += &c;
    }
    escaped
}

/// A data file's path within its table.
pub fn file_path(schema: &TableSchema, partition: &[Option<String>], id: uuid::Uuid) -> String {
    let folders = schema.partition_by.iter().zip(partition).map(|(column, value)| {
        format!("{}={}/", escape(column), value.as_deref().map_or("__HIVE_DEFAULT_PARTITION__".into(), escape))
    });
    folders.chain([format!("part-{}.parquet", id.simple())]).collect()
}

pub fn add(
    path: String,
    schema: &TableSchema,
    partition: &[Option<String>],
    size_bytes: u64,
    stats: String,
    at_millis: i64,
) -> Result<Value> {
    let partition_values: BTreeMap<_, _> = schema.partition_by.iter().zip(partition).collect();
    Ok(json!({"add": {
        "path": utf8_percent_encode(&path, ESCAPED_IN_URL).to_string(),
        "partitionValues": partition_values,
        "size": size_bytes,
        "modificationTime": at_millis,
        "dataChange": true,
        "stats": stats,
    }}))
}

/// It is no `data_change` when the same commit adds the same rows.
pub fn remove(file: &File, data_change: bool, clock: &Clock) -> Value {
    json!({"remove": {"path": file.url, "deletionTimestamp": epoch_millis(clock), "dataChange": data_change, "size": file.size_bytes}})
}

/// `plugins` lists the builds that each step ran for the commit's rows.
pub fn commit_info(operation: &str, gateway: &str, plugins: &BTreeMap<&String, Vec<&String>>, clock: &Clock) -> Value {
    json!({"commitInfo": {
        "timestamp": epoch_millis(clock),
        "operation": operation,
        "operationParameters": {},
        "engineInfo": concat!("edgehost/", env!("CARGO_PKG_VERSION")),
        "edgehost": {"gateway": gateway, "plugins": plugins},
    }})
}

pub fn protocol() -> Value {
    json!({"protocol": {"minReaderVersion": READER_VERSION, "minWriterVersion": WRITER_VERSION}})
}

/// The body of a `metaData` action. What others have put in it is kept.
#[derive(Clone, Default)]
pub struct Metadata(pub Value);

impl Metadata {
    pub fn id(&self) -> &str {
        self.0["id"].as_str().unwrap_or_default()
    }

    pub fn new(schema: &TableSchema, clock: &Clock) -> Result<Self> {
        let empty = json!({
            "id": uuid::Uuid::new_v4(),
            "format": {"provider": "parquet", "options": {}},
            "schemaString": r#"{"type":"struct","fields":[]}"#,
            "configuration": {},
            "createdTime": epoch_millis(clock),
        });
        Self(empty).with_schema(schema)
    }

    fn schema_json(&self) -> Result<Value> {
        Ok(serde_json::from_str(self.0["schemaString"].as_str().unwrap_or_default())?)
    }

    pub fn schema(&self) -> Result<TableSchema> {
        let columns = Vec::<Column>::deserialize(&self.schema_json()?["fields"])
            .context("it has a column of a type that edgehost does not write")?;
        Ok(TableSchema { columns, partition_by: Vec::deserialize(&self.0["partitionColumns"])?, keys: Vec::new() })
    }

    /// A column that stays as it is keeps what others have noted of it.
    pub fn with_schema(mut self, wanted: &TableSchema) -> Result<Self> {
        let mut schema = self.schema_json()?;
        let old = schema["fields"].as_array().context("its schema has no fields")?;
        let fields = wanted.columns.iter().map(|Column { name, kind }| {
            let same = old.iter().find(|field| field["name"] == *name && field["type"] == kind.name());
            same.cloned().unwrap_or_else(|| json!({"name": name, "type": kind, "nullable": true, "metadata": {}}))
        });
        schema["fields"] = fields.collect();
        (self.0["schemaString"], self.0["partitionColumns"]) = (schema.to_string().into(), json!(wanted.partition_by));
        Ok(self)
    }

    pub fn with_history(mut self, history: Duration) -> Self {
        for key in ["delta.deletedFileRetentionDuration", "delta.logRetentionDuration"] {
            self.0["configuration"][key] = format!("interval {} seconds", history.as_secs()).into();
        }
        self
    }

    pub fn action(&self) -> Value {
        json!({"metaData": self.0})
    }
}
