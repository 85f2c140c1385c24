//! Notices a table that has gone missing or gone back, as when a folder is moved or a share is not mounted.
//!
//! To write on would start a new table, free the outbox, and look healthy.

use anyhow::{Result, bail};
use futures::TryStreamExt;

use super::Lake;
use super::log::Head;
use crate::outbox::TableVersion;

#[derive(Debug, thiserror::Error)]
pub enum Loss {
    #[error("it is missing")]
    Missing,
    #[error("it has gone back from version {before} to {now}")]
    WentBack { before: u64, now: u64 },
    #[error("another table has taken its place")]
    Replaced,
}

impl Head {
    pub fn table_version(&self) -> TableVersion {
        TableVersion { id: self.metadata.id().to_owned(), version: self.version }
    }
}

/// What has become of a table that was `seen`, unless it is `now` the same table at the same or a later version.
pub fn loss(seen: &TableVersion, now: Option<&TableVersion>) -> Option<Loss> {
    let Some(now) = now else { return Some(Loss::Missing) };
    if now.id != seen.id {
        return Some(Loss::Replaced);
    }
    (now.version < seen.version).then_some(Loss::WentBack { before: seen.version, now: now.version })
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
