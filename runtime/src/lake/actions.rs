//! The Delta actions that a commit is made of. Each is one line of JSON in the commit's file.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::files::File;
use crate::model::table::{Column, TableSchema};
use crate::support::clock::Clock;

/// The versions of Delta's protocol that edgehost writes. It opens no table that needs newer ones.
pub const READER_VERSION: i32 = 1;
pub const WRITER_VERSION: i32 = 2;

const ESCAPED_IN_FOLDER: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
/// An action names its file by a relative URL, so the `%` of an escaped folder name is escaped again.
const ESCAPED_IN_URL: &AsciiSet = &ESCAPED_IN_FOLDER.remove(b'/').remove(b'=');
/// The limit on a column's name, and on its value, in a folder's name. Readers take partition values from the log,
/// so a folder's name may be cut to suit any disk.
const MAX_FOLDER_PART_BYTES: usize = 120;
/// Stands for a null partition value in a folder's name.
const NULL_IN_FOLDER: &str = "__HIVE_DEFAULT_PARTITION__";

/// The time in the unit of Delta's log: milliseconds since 1970-01-01 UTC.
pub fn epoch_millis(clock: &Clock) -> i64 {
    clock.now_micros() / 1000
}

/// Escapes a text for a folder's name, and cuts it between two characters if it is too long.
fn escape_for_folder(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        let next = utf8_percent_encode(character.encode_utf8(&mut [0; 4]), ESCAPED_IN_FOLDER).to_string();
        if escaped.len() + next.len() > MAX_FOLDER_PART_BYTES {
            break;
        }
        escaped += &next;
    }
    escaped
}

/// A data file's path within its table.
pub fn file_path(schema: &TableSchema, partition: &[Option<String>], id: uuid::Uuid) -> String {
    let mut folders = String::new();
    for (column, value) in schema.partition_by.iter().zip(partition) {
        let value = match value {
            Some(value) => escape_for_folder(value),
            None => NULL_IN_FOLDER.to_owned(),
        };
        folders += &format!("{}={value}/", escape_for_folder(column));
    }
    format!("{folders}part-{}.parquet", id.simple())
}

/// A data file that has been uploaded, and that a commit is to add to its table.
pub struct NewFile {
    /// The file's path within the table, from [`file_path`].
    pub path: String,
    /// The values of the schema's `partition_by`.
    pub partition: Vec<Option<String>>,
    pub size_bytes: u64,
    /// Delta's column statistics, as JSON.
    pub stats: String,
    pub written_at_millis: i64,
}

/// Adds a file to the table. `data_change` is false if the same commit removes the same rows.
pub fn add(file: NewFile, schema: &TableSchema, data_change: bool) -> Value {
    let partition_values: BTreeMap<_, _> = schema.partition_by.iter().zip(file.partition).collect();
    json!({"add": {
        "path": utf8_percent_encode(&file.path, ESCAPED_IN_URL).to_string(),
        "partitionValues": partition_values,
        "size": file.size_bytes,
        "modificationTime": file.written_at_millis,
        "dataChange": data_change,
        "stats": file.stats,
    }})
}

/// Takes a file out of the table. `data_change` is false if the same commit adds the same rows.
pub fn remove(file: &File, data_change: bool, clock: &Clock) -> Value {
    json!({"remove": {
        "path": file.url,
        "deletionTimestamp": epoch_millis(clock),
        "dataChange": data_change,
        "size": file.size_bytes,
    }})
}

/// Records a number under a name, atomically with the rest of the commit. [`super::txn`] lists the names.
pub fn txn(app_id: &str, version: i64, clock: &Clock) -> Value {
    json!({"txn": {"appId": app_id, "version": version, "lastUpdated": epoch_millis(clock)}})
}

/// Describes the commit in the table's history. `plugins` lists the builds that each step ran for the commit's rows.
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

/// The body of a `metaData` action. It stays JSON, so that whatever other programs have put in it is kept.
#[derive(Clone, Default)]
pub struct Metadata(pub Value);

impl Metadata {
    /// The metadata of a new table.
    pub fn new(schema: &TableSchema, clock: &Clock) -> Self {
        let fields: Vec<Value> = schema.columns.iter().map(new_field).collect();
        Self(json!({
            "id": uuid::Uuid::new_v4(),
            "format": {"provider": "parquet", "options": {}},
            "schemaString": json!({"type": "struct", "fields": fields}).to_string(),
            "configuration": {},
            "createdTime": epoch_millis(clock),
            "partitionColumns": schema.partition_by,
        }))
    }

    pub fn id(&self) -> &str {
        self.0["id"].as_str().unwrap_or_default()
    }

    fn schema_json(&self) -> Result<Value> {
        Ok(serde_json::from_str(self.0["schemaString"].as_str().unwrap_or_default())?)
    }

    pub fn schema(&self) -> Result<TableSchema> {
        let columns = Vec::<Column>::deserialize(&self.schema_json()?["fields"])
            .context("it has a column of a type that edgehost does not write")?;
        let partition_by = Vec::deserialize(&self.0["partitionColumns"])?;
        Ok(TableSchema { columns, partition_by, keys: Vec::new() })
    }

    /// Replaces the schema. A column whose name and type stay the same keeps what other programs have noted of it.
    pub fn with_schema(mut self, wanted: &TableSchema) -> Result<Self> {
        let mut schema = self.schema_json()?;
        let old_fields = schema["fields"].as_array().context("its schema has no fields")?;
        let mut fields = Vec::new();
        for column in &wanted.columns {
            let is_same = |field: &&Value| field["name"] == column.name && field["type"] == column.kind.name();
            fields.push(old_fields.iter().find(is_same).cloned().unwrap_or_else(|| new_field(column)));
        }
        schema["fields"] = fields.into();
        self.0["schemaString"] = schema.to_string().into();
        self.0["partitionColumns"] = json!(wanted.partition_by);
        Ok(self)
    }

    /// Sets for how long the table keeps removed files and old commits.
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

/// A column as a field of a Delta schema.
fn new_field(column: &Column) -> Value {
    json!({"name": column.name, "type": column.kind, "nullable": true, "metadata": {}})
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;
    use crate::lake::files::AddAction;
    use crate::model::table::ColumnType;
    use crate::support::clock::ManualClock;

    const FILE_NAME: &str = "part-00000000000000000000000000000000.parquet";

    fn clock() -> Clock {
        ManualClock::new(1_800_000_000_123_456).clock()
    }

    fn schema() -> TableSchema {
        let columns = vec![Column::new("speed", ColumnType::Long), Column::new("site", ColumnType::String)];
        TableSchema { columns, partition_by: vec!["site".into()], keys: Vec::new() }
    }

    fn add_for_site(site: Option<&str>) -> Value {
        let partition = vec![site.map(str::to_owned)];
        let path = file_path(&schema(), &partition, Uuid::nil());
        let stats = r#"{"numRecords":3}"#.to_owned();
        add(NewFile { path, partition, size_bytes: 700, stats, written_at_millis: 42 }, &schema(), true)
    }

    fn read_back(action: &Value) -> File {
        AddAction::deserialize(&action["add"]).unwrap().into()
    }

    #[test]
    fn a_partition_value_is_escaped_once_in_the_folder_and_twice_in_the_url() {
        let action = add_for_site(Some("a/b =5%é"));
        let expected = json!({"add": {
            "path": format!("site=a%252Fb%2520%253D5%2525%25C3%25A9/{FILE_NAME}"),
            "partitionValues": {"site": "a/b =5%é"},
            "size": 700,
            "modificationTime": 42,
            "dataChange": true,
            "stats": "{\"numRecords\":3}",
        }});
        assert_eq!(action, expected);
        assert_eq!(read_back(&action).path(), format!("site=a%2Fb%20%3D5%25%C3%A9/{FILE_NAME}"));
    }

    #[test]
    fn a_null_partition_value_is_null_in_the_log_and_has_hives_folder() {
        let action = add_for_site(None);
        assert_eq!(action["add"]["partitionValues"], json!({"site": null}));
        assert_eq!(action["add"]["path"], format!("site=__HIVE_DEFAULT_PARTITION__/{FILE_NAME}"));
        assert_eq!(read_back(&action).partition_of(&schema()), [None]);
    }

    #[test]
    fn a_long_partition_value_is_cut_between_characters_in_the_folder_only() {
        let site = format!("x{}", "é".repeat(50));
        let action = add_for_site(Some(&site));
        assert_eq!(action["add"]["partitionValues"]["site"], site);
        assert_eq!(read_back(&action).path(), format!("site=x{}/{FILE_NAME}", "%C3%A9".repeat(19)));
    }

    #[test]
    fn a_file_is_removed_by_the_url_that_added_it() {
        let added = add_for_site(Some("a b"));
        let expected = json!({"remove": {
            "path": added["add"]["path"],
            "deletionTimestamp": 1_800_000_000_123_i64,
            "dataChange": false,
            "size": 700,
        }});
        assert_eq!(remove(&read_back(&added), false, &clock()), expected);
    }

    #[test]
    fn txn_and_protocol_have_deltas_field_names() {
        let expected = json!({"txn": {"appId": "app", "version": 7, "lastUpdated": 1_800_000_000_123_i64}});
        assert_eq!(txn("app", 7, &clock()), expected);
        assert_eq!(protocol(), json!({"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}}));
    }

    #[test]
    fn a_new_table_has_the_fields_that_delta_requires() {
        let metadata = Metadata::new(&schema(), &clock()).with_history(Duration::from_secs(90));
        let expected = json!({"metaData": {
            "id": Uuid::parse_str(metadata.id()).unwrap(),
            "format": {"provider": "parquet", "options": {}},
            "schemaString": concat!(
                r#"{"type":"struct","fields":[{"name":"speed","type":"long","nullable":true,"metadata":{}},"#,
                r#"{"name":"site","type":"string","nullable":true,"metadata":{}}]}"#,
            ),
            "configuration": {
                "delta.deletedFileRetentionDuration": "interval 90 seconds",
                "delta.logRetentionDuration": "interval 90 seconds",
            },
            "createdTime": 1_800_000_000_123_i64,
            "partitionColumns": ["site"],
        }});
        assert_eq!(metadata.action(), expected);
        assert_eq!(metadata.schema().unwrap(), schema());
    }

    #[test]
    fn a_new_schema_keeps_other_programs_notes_on_the_columns_that_stay() {
        let noted = |name, kind| json!({"name": name, "type": kind, "nullable": true, "metadata": {"comment": "mine"}});
        let old = json!({"type": "struct", "fields": [noted("speed", "float"), noted("site", "string")]});
        let metadata = Metadata(json!({"schemaString": old.to_string(), "description": "theirs"}));
        let error = metadata.schema().unwrap_err();
        assert_eq!(error.to_string(), "it has a column of a type that edgehost does not write");

        let changed = metadata.with_schema(&schema()).unwrap();
        let fields = json!([new_field(&schema().columns[0]), noted("site", "string")]);
        assert_eq!(changed.schema_json().unwrap()["fields"], fields);
        assert_eq!(changed.0["description"], "theirs");
    }
}
