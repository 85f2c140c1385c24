//! One pass of upkeep over one table, and how it commits beside the table's other writers.
//!
//! Each job of a pass has a file of its own: `expire`, `compact`, `vacuum` and `correct`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use serde_json::Value;

use crate::lake::log::{CommitOutcome, DeltaLog, Head, MAX_CONFLICTS};
use crate::lake::{Lake, actions, txn};
use crate::model::table::{TableName, TableSchema};
use crate::support::clock::Clock;
use crate::support::health::Health;

pub struct TablePass<'a> {
    pub log: DeltaLog,
    /// The newest version that the pass knows, with its files.
    pub head: Head,
    pub health: &'a Health,
    pub clock: &'a Clock,
    gateway: &'a str,
}

impl<'a> TablePass<'a> {
    /// Reads the table's newest version. Returns `None` if the table does not exist.
    pub async fn begin(
        lake: &'a Lake,
        table: &TableName,
        gateway: &'a str,
        health: &'a Health,
    ) -> Result<Option<Self>> {
        let log = DeltaLog::with_files(lake, table)?;
        let Some(head) = log.head().await? else { return Ok(None) };
        Ok(Some(Self { log, head, health, clock: &lake.clock, gateway }))
    }

    /// Commits the actions that `draft` makes for the newest version, and calls it again after each conflict.
    ///
    /// `operation` names the commit in the table's history. Returns false if `draft` made no actions, so that nothing
    /// was committed.
    pub async fn commit(&mut self, operation: &str, draft: impl Fn(&Head) -> Result<Vec<Value>>) -> Result<bool> {
        for conflicts in 0..MAX_CONFLICTS {
            let mut actions = draft(&self.head)?;
            if actions.is_empty() {
                return Ok(false);
            }
            actions.insert(0, actions::commit_info(operation, self.gateway, &BTreeMap::new(), self.clock));
            let mut head = Some(std::mem::take(&mut self.head));
            match self.log.commit(&mut head, &actions).await? {
                CommitOutcome::Committed => {
                    if head.is_none() {
                        head = self.log.head().await?;
                    }
                    self.head = head.context("it has been removed")?;
                    return Ok(true);
                }
                CommitOutcome::Conflict | CommitOutcome::Unknown => {
                    self.head = self.log.back_off(head, conflicts).await?.context("it has been removed")?;
                }
            }
        }
        bail!("other writers were quicker {MAX_CONFLICTS} times in a row")
    }

    /// Writes the config's `history` into the table's own properties, so that every program keeps as much.
    pub async fn set_history(&mut self) -> Result<()> {
        let Some(history) = self.log.lake.upkeep.history else { return Ok(()) };
        let draft = |head: &Head| {
            if head.file_retention == history && head.log_retention == history {
                return Ok(Vec::new());
            }
            Ok(vec![head.metadata.clone().with_history(history).action()])
        };
        self.commit("SET TBLPROPERTIES", draft).await?;
        Ok(())
    }
}

/// What a table was like before files were uploaded for it. A commit may add those files only while this holds.
pub struct UploadPrecondition<'a> {
    schema: &'a TableSchema,
    vacuum_horizon: Option<i64>,
}

impl<'a> UploadPrecondition<'a> {
    /// `schema` is the schema that the files are written with.
    pub fn new(head: &Head, schema: &'a TableSchema) -> Self {
        Self { schema, vacuum_horizon: head.txns.get(txn::VACUUM).copied() }
    }

    /// It no longer holds after a vacuum, which may have deleted the files, or a change of schema that they do not fit.
    pub fn holds_for(&self, head: &Head) -> bool {
        head.txns.get(txn::VACUUM).copied() == self.vacuum_horizon
            && head.metadata.schema().is_ok_and(|current| self.schema.widened(&current).is_ok())
    }
}
