//! Merges small files, holding one input and one output in memory.
//!
//! Only neighbours in time are merged, so rows stay in the order in which they came. A file is
//! rewritten only with at least half its size in newer ones, so each row is rewritten a few times at most.

use std::collections::BTreeMap;

use anyhow::Result;
use object_store::PutMode;
use serde_json::Value;

use super::Turn;
use crate::lake::files::File;
use crate::lake::log::Head;
use crate::lake::{actions, txn};
use crate::model::limits::{KIB, MIB};
use crate::model::table::TableSchema;
use crate::outbox::parquet::{FileWriter, stored_columns};

const TARGET_BYTES: u64 = 16 * MIB as u64;
/// Rewriting this much costs no more than the request does.
const TINY_BYTES: u64 = 64 * KIB as u64;
/// A partition that has had no rows for this long is merged for good.
const COLD_MILLIS: i64 = 86_400_000;
const MERGES_PER_COMMIT: usize = 50;

/// The groups to merge among one partition's files, which are oldest first.
fn groups<'a>(files: &'a [&'a File], fewest_files: usize, now_millis: i64) -> Vec<&'a [&'a File]> {
    let (mut groups, mut start, mut size_bytes) = (Vec::new(), 0, 0);
    for (at, file) in files.iter().enumerate() {
        let is_large = file.size_bytes >= TARGET_BYTES / 2;
        if is_large || size_bytes + file.size_bytes > TARGET_BYTES {
            groups.push(&files[start..at]);
            (start, size_bytes) = (at + usize::from(is_large), 0);
        }
        size_bytes += if is_large { 0 } else { file.size_bytes };
    }
    let newest = &files[start..];
    if newest.last().is_some_and(|file| now_millis - file.written_at >= COLD_MILLIS) {
        groups.push(newest);
    } else if let Some(fresh) = newest.len().checked_sub(fewest_files) {
        let mut newer_bytes: u64 = newest[fresh + 1..].iter().map(|file| file.size_bytes).sum();
        let older = newest[..=fresh].iter().rev().take_while(|file| {
            let is_worth_it = file.size_bytes <= TINY_BYTES.max(2 * newer_bytes);
            newer_bytes += file.size_bytes;
            is_worth_it
        });
        groups.push(&newest[fresh + 1 - older.count()..]);
    }
    groups.retain(|group| group.len() > 1);
    groups
}

impl Turn<'_> {
    /// Uploads the merged file, and returns its `add` action.
    async fn merge(&self, files: &[File], schema: &TableSchema) -> Result<Value> {
        let (mut writer, stored) = (FileWriter::new(schema)?, stored_columns(schema));
        for file in files {
            for batch in file.rows(&self.log, schema).await? {
                writer.write(&batch?.project(&stored)?)?;
            }
        }
        let (merged, partition) = (writer.finish()?, files[0].partition_of(schema));
        let (path, size_bytes) =
            (actions::file_path(schema, &partition, uuid::Uuid::new_v4()), merged.bytes.len() as u64);
        self.log.lake.put(&self.log.path(&path), merged.bytes, PutMode::Overwrite).await?;
        let mut add =
            actions::add(path, schema, &partition, size_bytes, merged.stats, files[files.len() - 1].written_at)?;
        add["add"]["dataChange"] = false.into();
        Ok(add)
    }

    /// A group that cannot be merged holds up no other, and its error is returned inside.
    pub(super) async fn compact(&mut self) -> Result<Option<anyhow::Error>> {
        let clock = &self.log.lake.clock.clone();
        let (schema, gateway) = (self.head.metadata.schema()?, self.gateway);
        let mut by_partition = BTreeMap::<_, Vec<&File>>::new();
        for file in self.head.files.oldest_first() {
            by_partition.entry(&file.partition).or_default().push(file);
        }
        let planned = by_partition
            .values()
            .flat_map(|files| groups(files, self.log.lake.upkeep.fewest_files, actions::epoch_millis(clock)));
        let planned: Vec<Vec<File>> = planned.map(|group| group.iter().copied().cloned().collect()).collect();
        let mut failure = None;
        for groups in planned.chunks(MERGES_PER_COMMIT) {
            let (vacuum, mut merged) = (self.head.positions.get(txn::VACUUM).copied(), Vec::new());
            for files in groups {
                match self.merge(files, &schema).await {
                    Ok(add) => merged.push((files, add)),
                    // With the store gone, each would wait for its timeout.
                    Err(error) if self.log.last_checkpoint().await.is_err() => return Err(error),
                    Err(error) => failure = Some(error),
                }
            }
            let draft = |head: &Head| {
                let is_safe = head.positions.get(txn::VACUUM).copied() == vacuum
                    && head.metadata.schema().is_ok_and(|now| schema.widened(&now).is_ok());
                let whole =
                    merged.iter().filter(|(files, _)| files.iter().all(|it| head.files.live.contains_key(&it.url)));
                let swaps = whole.flat_map(|(files, add)| {
                    files.iter().map(|it| actions::remove(it, false, clock)).chain([add.clone()])
                });
                let all: Vec<_> = [actions::commit_info("OPTIMIZE", gateway, &BTreeMap::new(), clock)]
                    .into_iter()
                    .chain(swaps)
                    .collect();
                Ok((is_safe && all.len() > 1).then_some(all))
            };
            if self.commit(draft).await? {
                self.health.count("merged_files", merged.iter().map(|(files, _)| files.len() as u64).sum());
            }
        }
        Ok(failure)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(size_bytes: u64) -> File {
        File {
            url: String::new(),
            partition: BTreeMap::new(),
            size_bytes,
            written_at: 0,
            extent: None,
            has_unset_receipts: false,
        }
    }

    #[test]
    fn a_steady_trickle_leaves_few_files_and_rewrites_each_byte_a_few_times() {
        let (mut files, mut rewritten_bytes, commit_bytes) = (Vec::new(), 0, 10 * KIB as u64);
        for _ in 0..200 {
            files.extend((0..50).map(|_| file(commit_bytes)));
            let all: Vec<&File> = files.iter().collect();
            let mut after = files.clone();
            for group in groups(&all, 10, 0).into_iter().rev() {
                let (first, size_bytes) = (
                    all.iter().position(|it| std::ptr::eq(*it, group[0])).unwrap(),
                    group.iter().map(|it| it.size_bytes).sum(),
                );
                assert!(size_bytes <= TARGET_BYTES);
                after.splice(first..first + group.len(), [file(size_bytes)]);
                rewritten_bytes += size_bytes;
            }
            files = after;
        }
        assert!(files.len() <= 16, "{}", files.len());
        assert!(rewritten_bytes <= 6 * 10_000 * commit_bytes, "{rewritten_bytes}");
    }

    #[test]
    fn a_few_files_are_merged_only_once_their_partition_is_cold() {
        let files = [file(100), file(200)];
        let files: Vec<&File> = files.iter().collect();
        assert_eq!((groups(&files, 10, COLD_MILLIS - 1).len(), groups(&files, 10, COLD_MILLIS).len()), (0, 1));
    }
}
