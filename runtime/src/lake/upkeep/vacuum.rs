//! Deletes files and commits that are older than the table's history.
//!
//! A file that no commit names may belong to a writer that is offline. So before any such file is
//! deleted, a commit moves the table's `edgehost/vacuum`. A writer that commits after it has seen that,
//! and uploads its files again under new names; one that committed before it is seen here.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use futures::TryStreamExt;
use object_store::ObjectMeta;

use super::Turn;
use crate::lake::files::name_in;
use crate::lake::log::Head;
use crate::lake::{actions, txn};

/// The rest wait for the next turn.
const FILES_PER_TURN: usize = 100_000;

fn millis(file: &ObjectMeta) -> i64 {
    file.last_modified.timestamp_millis()
}

/// Files of other programs are not covered by the commit that warns our writers.
fn is_ours(name: &str, start: &str, end: &str) -> bool {
    let id = name.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
    id.is_some_and(|id| id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// By name: when a file was removed, which for one that is in the table is never.
fn named(head: &Head) -> HashMap<String, i64> {
    let removed = head.files.removed.iter().map(|(url, at)| (name_in(url), *at));
    removed.chain(head.files.live.keys().map(|url| (name_in(url), i64::MAX))).collect()
}

impl Turn<'_> {
    pub(super) async fn vacuum(&mut self) -> Result<()> {
        let clock = &self.log.lake.clock.clone();
        let (now, known) = (actions::epoch_millis(clock), named(&self.head));
        let [file_horizon, log_horizon] =
            [self.head.file_retention, self.head.log_retention].map(|it| now - it.as_millis() as i64);
        let last_checkpoint = self.log.last_checkpoint().await?;
        let (mut removed, mut strays, mut commits, mut first_needed) = (Vec::new(), Vec::new(), Vec::new(), 0);
        let table = self.log.name.to_string();
        let (root, mut listing) = (self.log.lake.path(&table)?, self.log.lake.list(&table, None)?);
        while let Some(file) = listing.try_next().await? {
            let name = file.location.filename().unwrap_or_default();
            let mut folders: Vec<_> = file.location.prefix_match(&root).into_iter().flatten().collect();
            folders.pop();
            let is_in_log = matches!(&folders[..], [only] if only.as_ref() == "_delta_log");
            // As Delta has it, any other folder may be someone's own.
            if !is_in_log && !folders.iter().all(|it| it.as_ref().contains('=') && !it.as_ref().starts_with(['_', '.']))
            {
                continue;
            }
            match (name.split_once('.').and_then(|(version, _)| version.parse::<u64>().ok()), known.get(name)) {
                (Some(version), _) if is_in_log && millis(&file) < log_horizon && Some(version) <= last_checkpoint => {
                    if name.ends_with(".checkpoint.parquet") {
                        first_needed = first_needed.max(version);
                    }
                    commits.push((version, file.location));
                }
                _ if removed.len() + strays.len() >= FILES_PER_TURN => {}
                (_, Some(at)) if *at < file_horizon => removed.push(file),
                (_, None) if is_ours(name, ".", ".tmp") && millis(&file) < file_horizon => removed.push(file),
                (_, None) if is_ours(name, "part-", ".parquet") && millis(&file) < file_horizon => strays.push(file),
                _ => {}
            }
        }
        drop((listing, known));

        if let Some(newest) = strays.iter().map(millis).max() {
            let gateway = self.gateway;
            let warn_writers = |head: &Head| {
                let horizon = head.positions.get(txn::VACUUM).map_or(newest, |before| newest.max(*before)) + 1;
                Ok(Some(vec![
                    actions::commit_info("VACUUM START", gateway, &BTreeMap::new(), clock),
                    actions::txn(txn::VACUUM, horizon, clock),
                ]))
            };
            self.commit(warn_writers).await?;
            let known = named(&self.head);
            strays.retain(|file| !known.contains_key(file.location.filename().unwrap_or_default()));
        }
        commits.retain(|(version, _)| *version < first_needed);
        commits.sort();
        let files = removed.into_iter().chain(strays).map(|file| file.location);
        let all: Vec<_> = files.chain(commits.into_iter().map(|(_, location)| location)).collect();
        let count = all.len() as u64;
        self.log.lake.delete(all).await?;
        self.health.count("deleted_files", count);
        Ok(())
    }
}
