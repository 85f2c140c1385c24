//! Deletes files and commits that are older than the table's history.
//!
//! An orphan is a data file that no commit names, and it may belong to a writer that is offline. So before any orphan
//! is deleted, a commit moves the table's `edgehost/vacuum`. A writer that commits after that commit has seen it, and
//! uploads its files again under new names. A writer that committed before it is seen here.

use std::collections::HashMap;

use anyhow::Result;
use futures::TryStreamExt;
use object_store::ObjectMeta;
use object_store::path::Path;

use super::TablePass;
use crate::lake::files::file_name;
use crate::lake::log::{Head, LOG_FOLDER, parse_log_file_name};
use crate::lake::{actions, txn};

/// A pass deletes at most this many files, besides those of the Delta log. The rest wait for the next pass.
const MAX_FILES_PER_PASS: usize = 100_000;

impl TablePass<'_> {
    pub(super) async fn vacuum(&mut self) -> Result<()> {
        let mut garbage = self.find_garbage().await?;
        if let Some(newest_orphan_millis) = garbage.orphans.iter().map(modified_millis).max() {
            self.move_vacuum_horizon(newest_orphan_millis).await?;
            // A writer may have committed some of the orphans before the horizon moved.
            let statuses = file_statuses(&self.head);
            garbage.orphans.retain(|file| !statuses.contains_key(file.location.filename().unwrap_or_default()));
        }
        let paths = garbage.into_paths();
        let count = paths.len() as u64;
        self.log.lake.delete(paths).await?;
        self.health.count("deleted_files", count);
        Ok(())
    }

    async fn find_garbage(&self) -> Result<Garbage> {
        let now_millis = actions::epoch_millis(self.clock);
        let table = self.log.name.to_string();
        let rules = RetentionRules {
            file_horizon_millis: now_millis - self.head.file_retention.as_millis() as i64,
            log_horizon_millis: now_millis - self.head.log_retention.as_millis() as i64,
            statuses: file_statuses(&self.head),
            last_checkpoint: self.log.last_checkpoint().await?,
            table_root: self.log.lake.path(&table)?,
        };
        let mut garbage = Garbage::default();
        let mut listing = self.log.lake.list(&table, None)?;
        while let Some(file) = listing.try_next().await? {
            if let Some(kind) = rules.garbage_kind(&file) {
                garbage.add(file, kind);
            }
        }
        Ok(garbage)
    }

    /// Commits the warning to writers that orphans from up to `newest_orphan_millis` are about to be deleted.
    async fn move_vacuum_horizon(&mut self, newest_orphan_millis: i64) -> Result<()> {
        let clock = self.clock;
        let draft = |head: &Head| {
            // The horizon always rises, because writers notice a vacuum by its change.
            let previous = head.txns.get(txn::VACUUM).copied().unwrap_or(i64::MIN);
            let horizon = newest_orphan_millis.max(previous) + 1;
            Ok(vec![actions::txn(txn::VACUUM, horizon, clock)])
        };
        self.commit("VACUUM START", draft).await?;
        Ok(())
    }
}

fn modified_millis(file: &ObjectMeta) -> i64 {
    file.last_modified.timestamp_millis()
}

/// What the Delta log says of a data file.
enum FileStatus {
    Live,
    Removed { at_millis: i64 },
}

/// The status of each data file that the log names, by the file's name.
fn file_statuses(head: &Head) -> HashMap<String, FileStatus> {
    let mut statuses = HashMap::new();
    for (url, &at_millis) in &head.files.removed {
        statuses.insert(file_name(url), FileStatus::Removed { at_millis });
    }
    for url in head.files.live.keys() {
        statuses.insert(file_name(url), FileStatus::Live);
    }
    statuses
}

/// Why a file may be deleted.
#[derive(Debug, PartialEq)]
enum GarbageKind {
    /// An old commit or Delta checkpoint.
    LogFile { version: u64, is_checkpoint: bool },
    /// A data file that a commit removed long enough ago, or the remains of a write that was cut short.
    Obsolete,
    /// A data file of edgehost's that no commit names.
    Orphan,
}

/// Decides which of the files in a table's folder may be deleted.
struct RetentionRules {
    table_root: Path,
    /// A data file that was removed before this time, or an orphan that was written before it, may be deleted.
    file_horizon_millis: i64,
    /// A file of the Delta log that was written before this time may be deleted.
    log_horizon_millis: i64,
    /// The version of the Delta checkpoint that readers start from.
    last_checkpoint: Option<u64>,
    statuses: HashMap<String, FileStatus>,
}

impl RetentionRules {
    /// Returns `None` if the file must be kept.
    fn garbage_kind(&self, file: &ObjectMeta) -> Option<GarbageKind> {
        let name = file.location.filename().unwrap_or_default();
        let mut folders: Vec<_> = file.location.prefix_match(&self.table_root).into_iter().flatten().collect();
        // The last part of the path is the file's name.
        folders.pop();
        let is_in_log = matches!(&folders[..], [only] if only.as_ref() == LOG_FOLDER);
        let is_in_partition = folders.iter().all(|folder| is_partition_folder(folder.as_ref()));
        // By Delta's rules, any other folder may be someone's own.
        if !is_in_log && !is_in_partition {
            return None;
        }

        if is_in_log
            && let Some((version, _)) = parse_log_file_name(name)
            && modified_millis(file) < self.log_horizon_millis
            && self.last_checkpoint.is_some_and(|last| version <= last)
        {
            return Some(GarbageKind::LogFile { version, is_checkpoint: name.ends_with(".checkpoint.parquet") });
        }
        let is_old = modified_millis(file) < self.file_horizon_millis;
        match self.statuses.get(name) {
            Some(&FileStatus::Removed { at_millis }) if at_millis < self.file_horizon_millis => {
                Some(GarbageKind::Obsolete)
            }
            None if is_old && is_named_by_edgehost(name, ".", ".tmp") => Some(GarbageKind::Obsolete),
            None if is_old && is_named_by_edgehost(name, "part-", ".parquet") => Some(GarbageKind::Orphan),
            Some(_) | None => None,
        }
    }
}

fn is_partition_folder(name: &str) -> bool {
    name.contains('=') && !name.starts_with(['_', '.'])
}

/// Whether a name is a UUID between `prefix` and `suffix`.
///
/// The orphans of other programs are kept, because those programs do not heed the commit that warns our writers.
fn is_named_by_edgehost(name: &str, prefix: &str, suffix: &str) -> bool {
    let id = name.strip_prefix(prefix).and_then(|rest| rest.strip_suffix(suffix));
    id.is_some_and(|id| id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// A file of the Delta log. The order of the fields sorts these by version.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct LogFile {
    version: u64,
    path: Path,
}

/// The files that a pass has found to delete.
#[derive(Default)]
struct Garbage {
    obsolete: Vec<Path>,
    orphans: Vec<ObjectMeta>,
    old_log_files: Vec<LogFile>,
    /// The version of the newest Delta checkpoint among `old_log_files`. Readers of the history that is kept start
    /// from it, so only the files before it are deleted.
    first_needed_version: u64,
}

impl Garbage {
    fn add(&mut self, file: ObjectMeta, kind: GarbageKind) {
        let is_full = self.obsolete.len() + self.orphans.len() >= MAX_FILES_PER_PASS;
        match kind {
            GarbageKind::LogFile { version, is_checkpoint } => {
                if is_checkpoint {
                    self.first_needed_version = self.first_needed_version.max(version);
                }
                self.old_log_files.push(LogFile { version, path: file.location });
            }
            GarbageKind::Obsolete | GarbageKind::Orphan if is_full => {}
            GarbageKind::Obsolete => self.obsolete.push(file.location),
            GarbageKind::Orphan => self.orphans.push(file),
        }
    }

    /// The paths in the order of deletion: the data files, and then the log from its oldest version on.
    fn into_paths(mut self) -> Vec<Path> {
        self.old_log_files.retain(|file| file.version < self.first_needed_version);
        self.old_log_files.sort();
        let mut paths = self.obsolete;
        paths.extend(self.orphans.into_iter().map(|file| file.location));
        paths.extend(self.old_log_files.into_iter().map(|file| file.path));
        paths
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "0123456789abcdef0123456789abcdef";
    const HORIZON: i64 = 1000;
    const OLD: i64 = HORIZON - 1;

    fn file(path_in_table: &str, modified_millis: i64) -> ObjectMeta {
        ObjectMeta {
            location: Path::parse(format!("silver/s/{path_in_table}")).unwrap(),
            last_modified: chrono::DateTime::from_timestamp_millis(modified_millis).unwrap(),
            size: 1,
            e_tag: None,
            version: None,
        }
    }

    fn rules() -> RetentionRules {
        let statuses = [
            ("live.parquet".to_owned(), FileStatus::Live),
            ("removed-long-ago.parquet".to_owned(), FileStatus::Removed { at_millis: OLD }),
            ("removed-lately.parquet".to_owned(), FileStatus::Removed { at_millis: HORIZON }),
        ];
        RetentionRules {
            table_root: "silver/s".into(),
            file_horizon_millis: HORIZON,
            log_horizon_millis: HORIZON,
            last_checkpoint: Some(4),
            statuses: statuses.into(),
        }
    }

    fn kind_of(path_in_table: &str, modified_millis: i64) -> Option<GarbageKind> {
        rules().garbage_kind(&file(path_in_table, modified_millis))
    }

    #[test]
    fn a_file_that_the_log_names_is_kept_until_it_has_been_removed_for_long_enough() {
        assert_eq!(kind_of("day=1/live.parquet", OLD), None);
        assert_eq!(kind_of("day=1/removed-lately.parquet", OLD), None);
        assert_eq!(kind_of("day=1/removed-long-ago.parquet", OLD), Some(GarbageKind::Obsolete));
    }

    #[test]
    fn of_the_files_that_the_log_does_not_name_only_our_old_ones_go() {
        assert_eq!(kind_of(&format!("day=1/part-{ID}.parquet"), OLD), Some(GarbageKind::Orphan));
        assert_eq!(kind_of(&format!("_delta_log/.{ID}.tmp"), OLD), Some(GarbageKind::Obsolete));
        assert_eq!(kind_of(&format!("day=1/part-{ID}.parquet"), HORIZON), None);
        assert_eq!(kind_of("day=1/part-00000-spark.parquet", OLD), None);
        for own_folder in ["backup", "_day=1", "day=1/backup"] {
            assert_eq!(kind_of(&format!("{own_folder}/part-{ID}.parquet"), OLD), None);
        }
    }

    #[test]
    fn the_log_is_deleted_oldest_first_up_to_the_newest_checkpoint_that_is_old_enough() {
        let files = [
            file("_delta_log/4.checkpoint.parquet", HORIZON),
            file("_delta_log/3.json", OLD),
            file("_delta_log/2.checkpoint.parquet", OLD),
            file("_delta_log/2.json", OLD),
            file("_delta_log/1.json", OLD),
            file("_delta_log/0.json", OLD),
            file("_delta_log/_last_checkpoint", OLD),
        ];
        let mut garbage = Garbage::default();
        for file in files {
            if let Some(kind) = rules().garbage_kind(&file) {
                garbage.add(file, kind);
            }
        }
        assert_eq!(garbage.into_paths(), ["silver/s/_delta_log/0.json".into(), "silver/s/_delta_log/1.json".into()]);
        assert_eq!(kind_of("_delta_log/5.checkpoint.parquet", OLD), None);
    }
}
