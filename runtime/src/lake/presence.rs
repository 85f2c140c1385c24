//! Notices a table that has gone missing or gone back, as when a folder is moved or a share is not mounted.
//!
//! To write on would start a new table, free the outbox, and look healthy.

use anyhow::{Result, bail};
use futures::TryStreamExt;

use super::Lake;
use super::log::{Head, Log};

/// What is known to have been in the lake.
#[derive(Clone)]
pub struct Seen {
    pub version: u64,
    /// The table's id, unless only an earlier process saw it.
    pub id: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Loss {
    #[error("it is missing")]
    Missing,
    #[error("it has gone back from version {before} to {now}")]
    WentBack { before: u64, now: u64 },
    #[error("another table has taken its place")]
    Replaced,
}

impl Seen {
    pub fn of(head: &Head) -> Self {
        Self { version: head.version, id: head.metadata.0["id"].as_str().map(Into::into) }
    }

    /// What has become of the table, if `head` is not the same table at the same or a later version.
    pub fn loss(&self, head: Option<&Head>) -> Option<Loss> {
        let Some(now) = head.map(Self::of) else { return Some(Loss::Missing) };
        if self.id.is_some() && self.id != now.id {
            return Some(Loss::Replaced);
        }
        (now.version < self.version).then_some(Loss::WentBack { before: self.version, now: now.version })
    }

    /// As [`Self::loss`], for one small request where all is well.
    pub async fn look_for(&self, log: &Log) -> Result<Option<Loss>> {
        if log.lake.exists(&log.commit_path(self.version)).await? {
            return Ok(None);
        }
        // Log cleanup may have taken that commit.
        Ok(self.loss(log.head().await?.as_ref()))
    }
}

impl Lake {
    /// What the operator can do about a table that was lost.
    pub(super) fn remedy(&self) -> &'static str {
        if self.may_create {
            "put it back, or restart the gateway to go on without what it held"
        } else {
            "put it back, or start once with lake.create = true to go on without what it held"
        }
    }

    /// Fails if the lake may not be made, and has no table.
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
