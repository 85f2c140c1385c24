//! What a table holds as of one version, and how that is read from the actions in its Delta log.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use delta_kernel::schema::SchemaRef;
use serde::Deserialize;
use serde_json::{Value, json};

use super::actions::Metadata;
use super::files::{AddAction, FileSet, RemoveAction};
use crate::outbox::TableVersion;

/// The version of each `txn`, by its `appId`. [`super::txn`] says which are positions, counts or times.
pub type TxnVersions = HashMap<String, i64>;

/// A table as of one version.
#[derive(Default)]
pub struct Head {
    pub version: u64,
    pub metadata: Metadata,
    pub txns: TxnVersions,
    /// This is empty unless the log was opened by [`DeltaLog::with_files`](super::log::DeltaLog::with_files).
    pub files: FileSet,
    /// For how long the table keeps a data file after a commit has removed it.
    pub file_retention: Duration,
    /// For how long the table keeps old commits.
    pub log_retention: Duration,
}

/// A line of a commit, or a row of a Delta checkpoint.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Action {
    txn: Option<TxnAction>,
    add: Option<AddAction>,
    remove: Option<RemoveAction>,
    meta_data: Option<Value>,
    protocol: Option<Value>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct TxnAction {
    app_id: String,
    version: i64,
}

fn parse_actions(lines: &[u8]) -> impl Iterator<Item = serde_json::Result<Action>> {
    serde_json::Deserializer::from_slice(lines).into_iter()
}

impl Head {
    pub fn table_version(&self) -> TableVersion {
        TableVersion { id: self.metadata.id().to_owned(), version: self.version }
    }

    /// Moves on to the next version, given the lines of its commit.
    ///
    /// Returns false if the commit changes the table's metadata or protocol. The head must then be read afresh.
    pub(super) fn apply_next_commit(&mut self, lines: &[u8], tracks_files: bool) -> Result<bool> {
        for action in parse_actions(lines) {
            let action = action?;
            if action.meta_data.is_some() || action.protocol.is_some() {
                return Ok(false);
            }
            if let Some(txn) = action.txn {
                self.txns.insert(txn.app_id, txn.version);
            }
            if tracks_files {
                self.files.apply_newer(action.add, action.remove);
            }
        }
        self.version += 1;
        Ok(true)
    }

    /// Takes in actions that are older than all that it has taken so far, so what it already knows stays.
    pub(super) fn apply_older_actions(&mut self, lines: &[u8]) -> Result<()> {
        for action in parse_actions(lines) {
            let action = action?;
            if let Some(txn) = action.txn {
                self.txns.entry(txn.app_id).or_insert(txn.version);
            }
            self.files.apply_older(action.add, action.remove);
        }
        Ok(())
    }
}

/// Tells Delta's kernel which parts of the log to read for [`Head::apply_older_actions`].
pub(super) fn action_schema(tracks_files: bool) -> Result<SchemaRef> {
    fn field(name: &str, field_type: impl Into<Value>) -> Value {
        json!({"name": name, "type": field_type.into(), "nullable": true, "metadata": {}})
    }
    fn struct_of(fields: &[Value]) -> Value {
        json!({"type": "struct", "fields": fields})
    }
    let txn = [field("appId", "string"), field("version", "long")];
    let mut actions = vec![field("txn", struct_of(&txn))];
    if tracks_files {
        let string_map = json!({"type": "map", "keyType": "string", "valueType": "string", "valueContainsNull": true});
        let add = [
            field("path", "string"),
            field("partitionValues", string_map),
            field("size", "long"),
            field("modificationTime", "long"),
            field("stats", "string"),
        ];
        let remove = [field("path", "string"), field("deletionTimestamp", "long")];
        actions.push(field("add", struct_of(&add)));
        actions.push(field("remove", struct_of(&remove)));
    }
    Ok(Arc::new(serde_json::from_value(struct_of(&actions))?))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first commit adds two files. The second replaces one of them.
    const COMMITS: [&str; 2] = [
        r#"{"commitInfo": {}}
           {"add": {"path": "a", "size": 1, "modificationTime": 10}}
           {"add": {"path": "b", "size": 1, "modificationTime": 10}}
           {"txn": {"appId": "app", "version": 5}}"#,
        r#"{"remove": {"path": "a", "deletionTimestamp": 20}}
           {"add": {"path": "c", "size": 1, "modificationTime": 20}}
           {"txn": {"appId": "app", "version": 8}}"#,
    ];

    #[test]
    fn reading_the_log_forwards_or_backwards_gives_the_same_table() {
        let mut forwards = Head::default();
        for commit in COMMITS {
            assert!(forwards.apply_next_commit(commit.as_bytes(), true).unwrap());
        }
        assert_eq!(forwards.version, 2);
        let mut backwards = Head::default();
        for commit in COMMITS.iter().rev() {
            backwards.apply_older_actions(commit.as_bytes()).unwrap();
        }
        for head in [forwards, backwards] {
            assert_eq!(head.files.live.keys().collect::<Vec<_>>(), ["b", "c"]);
            assert_eq!(head.files.removed, [("a".to_owned(), 20)].into());
            assert_eq!(head.txns["app"], 8);
        }
    }

    #[test]
    fn a_commit_that_changes_the_metadata_or_is_malformed_cannot_be_followed() {
        assert!(!Head::default().apply_next_commit(br#"{"metaData": {}}"#, false).unwrap());
        assert!(!Head::default().apply_next_commit(br#"{"protocol": {}}"#, false).unwrap());
        assert!(Head::default().apply_next_commit(br#"{"txn": {"appId": "#, false).is_err());
    }
}
