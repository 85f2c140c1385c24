//! Notices a table that has gone missing or gone back, as when a folder is moved or a share is not mounted.
//!
//! A writer that carried on would start a new table, free the outbox, and look healthy.

use anyhow::{Result, bail};
use futures::TryStreamExt;

use super::Lake;
use crate::outbox::TableVersion;

/// How a table has lost rows that were committed to it.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TableLoss {
    #[error("it is missing")]
    Missing,
    #[error("it has gone back from version {before} to {now}")]
    WentBack { before: u64, now: u64 },
    #[error("another table has taken its place")]
    Replaced,
}

impl TableLoss {
    /// Returns `None` if `current` is the table that was last seen, at the same or a later version.
    pub fn between(last_seen: &TableVersion, current: Option<&TableVersion>) -> Option<Self> {
        let Some(current) = current else { return Some(Self::Missing) };
        if current.id != last_seen.id {
            Some(Self::Replaced)
        } else if current.version < last_seen.version {
            Some(Self::WentBack { before: last_seen.version, now: current.version })
        } else {
            None
        }
    }
}

impl Lake {
    /// What the operator can do about a table that was lost.
    pub(super) fn advice_on_loss(&self) -> &'static str {
        if self.may_create {
            "put it back, or restart the gateway to go on without what it held"
        } else {
            "put it back, or start once with lake.create = true to go on without what it held"
        }
    }

    /// Fails if the lake has no table, and the config does not allow it to be made.
    pub(super) async fn check_exists(&self) -> Result<()> {
        if self.may_create {
            return Ok(());
        }
        for folder in ["bronze", "silver", "gold", "rejects", "alerts"] {
            if self.list(folder, None)?.try_next().await?.is_some() {
                return Ok(());
            }
        }
        bail!("{} is missing or empty, and lake.create is false; put it back, or start once with true", self.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_table_at_the_same_or_a_later_version_is_no_loss() {
        let table = |id: &str, version| TableVersion { id: id.into(), version };
        let loss = |current: Option<TableVersion>| TableLoss::between(&table("a", 5), current.as_ref());
        assert_eq!(loss(Some(table("a", 5))), None);
        assert_eq!(loss(Some(table("a", 6))), None);
        assert_eq!(loss(Some(table("a", 4))), Some(TableLoss::WentBack { before: 5, now: 4 }));
        assert_eq!(loss(Some(table("b", 6))), Some(TableLoss::Replaced));
        assert_eq!(loss(None), Some(TableLoss::Missing));
    }
}
