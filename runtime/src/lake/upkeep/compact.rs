//! Merges small files, holding one input and one output in memory.
//!
//! Only neighbours in time are merged, so rows stay in the order in which they came. A file is rewritten
//! only together with newer files of at least half its size, so each row is rewritten a few times at most.

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::Value;

use super::pass::{TablePass, UploadPrecondition};
use crate::lake::actions;
use crate::lake::files::File;
use crate::lake::log::Head;
use crate::model::limits::{KIB, MIB};
use crate::model::table::TableSchema;
use crate::outbox::PartitionFile;
use crate::outbox::parquet::{FileWriter, stored_columns};
use crate::support::clock::Clock;

/// The files that are merged into one have at most this size together.
const TARGET_BYTES: u64 = 16 * MIB as u64;
/// A file of this size is never merged.
const LARGE_BYTES: u64 = TARGET_BYTES / 2;
/// Rewriting a file of this size costs no more than the request does.
const TINY_BYTES: u64 = 64 * KIB as u64;
/// A partition that has had no rows for this long is merged for good.
const COLD_MILLIS: i64 = 86_400_000;
const MERGES_PER_COMMIT: usize = 50;

/// A merged file that has been uploaded, and is not yet committed.
struct Merge<'a> {
    inputs: &'a [File],
    add_action: Value,
}

impl TablePass<'_> {
    /// Merges the table's small files.
    ///
    /// A group of files that cannot be merged holds up no other group. The last such error is returned inside `Ok`.
    pub(super) async fn compact(&mut self) -> Result<Option<anyhow::Error>> {
        let schema = self.head.metadata.schema()?;
        let clock = self.clock;
        let mut merge_error = None;
        for groups in self.plan_merges().chunks(MERGES_PER_COMMIT) {
            let precondition = UploadPrecondition::new(&self.head, &schema);
            let mut merges = Vec::new();
            for inputs in groups {
                match self.merge(inputs, &schema).await {
                    Ok(add_action) => merges.push(Merge { inputs, add_action }),
                    // If the store is gone, each of the remaining groups would wait for its timeout.
                    Err(error) if self.log.last_checkpoint().await.is_err() => return Err(error),
                    Err(error) => merge_error = Some(error),
                }
            }
            let draft = |head: &Head| {
                Ok(if precondition.holds_for(head) { merge_actions(head, &merges, clock) } else { Vec::new() })
            };
            if self.commit("OPTIMIZE", draft).await? {
                let merged_files = merges.iter().map(|merge| merge.inputs.len() as u64).sum();
                self.health.count("merged_files", merged_files);
            }
        }
        Ok(merge_error)
    }

    /// The groups of files that are each to become one file.
    fn plan_merges(&self) -> Vec<Vec<File>> {
        let mut by_partition = BTreeMap::<_, Vec<&File>>::new();
        for file in self.head.files.oldest_first() {
            by_partition.entry(&file.partition).or_default().push(file);
        }
        let min_files = self.log.lake.upkeep.min_files_to_merge;
        let now_millis = actions::epoch_millis(self.clock);
        let mut planned = Vec::new();
        for files in by_partition.values() {
            for group in groups_to_merge(files, min_files, now_millis) {
                planned.push(group.iter().map(|&file| file.clone()).collect());
            }
        }
        planned
    }

    /// Uploads the rows of `inputs` as one file, and returns its `add` action.
    async fn merge(&self, inputs: &[File], schema: &TableSchema) -> Result<Value> {
        let mut writer = FileWriter::new(schema)?;
        let stored_columns = stored_columns(schema);
        for file in inputs {
            for batch in file.rows(&self.log, schema).await? {
                writer.write(&batch?.project(&stored_columns)?)?;
            }
        }
        // The merged file takes the time of its newest input, so that it keeps its place among the partition's files.
        let newest = inputs.last().expect("a group has at least two files");
        let merged = PartitionFile { partition: newest.partition_of(schema), file: writer.finish()? };
        let uploaded = self.log.upload_file(merged, schema, newest.written_at).await?;
        Ok(actions::add(uploaded, schema, false))
    }
}

/// The actions that swap each merge's inputs for its output. A merge is dropped if `head` has lost any of its inputs.
fn merge_actions(head: &Head, merges: &[Merge<'_>], clock: &Clock) -> Vec<Value> {
    let mut actions = Vec::new();
    for merge in merges.iter().filter(|merge| head.files.has_all(merge.inputs)) {
        for file in merge.inputs {
            actions.push(actions::remove(file, false, clock));
        }
        actions.push(merge.add_action.clone());
    }
    actions
}

/// The groups to merge among one partition's `files`, which have the oldest first.
///
/// The small files are cut into runs of at most [`TARGET_BYTES`], and each run but the last is merged. The last run
/// may still grow, so it is merged whole only once the partition is cold.
fn groups_to_merge<'a>(files: &'a [&'a File], min_files: usize, now_millis: i64) -> Vec<&'a [&'a File]> {
    let mut groups = Vec::new();
    let mut run_start = 0;
    let mut run_bytes = 0;
    for (index, file) in files.iter().enumerate() {
        if file.size_bytes >= LARGE_BYTES {
            groups.push(&files[run_start..index]);
            run_start = index + 1;
            run_bytes = 0;
        } else if run_bytes + file.size_bytes > TARGET_BYTES {
            groups.push(&files[run_start..index]);
            run_start = index;
            run_bytes = file.size_bytes;
        } else {
            run_bytes += file.size_bytes;
        }
    }
    let last_run = &files[run_start..];
    let is_cold = last_run.last().is_some_and(|newest| now_millis - newest.written_at >= COLD_MILLIS);
    if is_cold {
        groups.push(last_run);
    } else if last_run.len() >= min_files {
        groups.push(newest_worth_merging(last_run, min_files));
    }
    groups.retain(|group| group.len() > 1);
    groups
}

/// The end of a growing run that is worth merging now. The run has at least `min_files` files.
///
/// The newest `min_files - 1` files are always taken. Going back from them, each older file is taken as long as it is
/// tiny, or at most twice the size of the files after it.
fn newest_worth_merging<'a>(run: &'a [&'a File], min_files: usize) -> &'a [&'a File] {
    let mut start = run.len() + 1 - min_files;
    let mut taken_bytes: u64 = run[start..].iter().map(|file| file.size_bytes).sum();
    while start > 0 && run[start - 1].size_bytes <= TINY_BYTES.max(2 * taken_bytes) {
        start -= 1;
        taken_bytes += run[start].size_bytes;
    }
    &run[start..]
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
        let commit_bytes = 10 * KIB as u64;
        let mut files = Vec::new();
        let mut rewritten_bytes = 0;
        for _ in 0..200 {
            files.extend((0..50).map(|_| file(commit_bytes)));
            let all: Vec<&File> = files.iter().collect();
            let mut after = files.clone();
            for group in groups_to_merge(&all, 10, 0).into_iter().rev() {
                let first = all.iter().position(|file| std::ptr::eq(*file, group[0])).unwrap();
                let size_bytes = group.iter().map(|file| file.size_bytes).sum();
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
        assert_eq!(groups_to_merge(&files, 10, COLD_MILLIS - 1).len(), 0);
        assert_eq!(groups_to_merge(&files, 10, COLD_MILLIS).len(), 1);
    }

    /// The sizes in MiB of the groups to merge, in a partition that still gets rows.
    fn groups_of(sizes_mib: &[u64], min_files: usize) -> Vec<Vec<u64>> {
        let files: Vec<File> = sizes_mib.iter().map(|size| file(size << 20)).collect();
        let files: Vec<&File> = files.iter().collect();
        let groups = groups_to_merge(&files, min_files, 0);
        groups.iter().map(|group| group.iter().map(|file| file.size_bytes >> 20).collect()).collect()
    }

    #[test]
    fn a_run_of_small_files_ends_at_a_large_file_or_at_the_target_size() {
        assert_eq!(groups_of(&[1, 2, 8, 3, 9, 7, 7, 2, 1, 1], 10), [vec![1, 2], vec![7, 7, 2]]);
    }

    #[test]
    fn an_older_file_is_merged_only_with_newer_files_of_half_its_size() {
        assert_eq!(groups_of(&[7, 2, 1], 2), [vec![2, 1]]);
        assert_eq!(groups_of(&[6, 2, 1], 2), [vec![6, 2, 1]]);
        assert!(groups_of(&[3, 1], 2).is_empty());
    }
}
