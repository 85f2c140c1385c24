//! Commits to one Delta table, exactly once.
//!
//! A commit is drafted on one version, and leaves out what that version's `txn` covers. When another
//! writer has taken the next, the draft is made again. After any other failure, what was known of
//! the table is forgotten, but for how far it had come.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Result, anyhow, bail};
use arrow::array::{AsArray, Int64Array};
use arrow::compute::{filter_record_batch, kernels::cmp::gt_eq};
use arrow::datatypes::Int64Type;
use futures::{StreamExt, TryStreamExt};
use object_store::PutMode;
use serde_json::Value;

use super::actions::{self, Metadata};
use super::log::{CONFLICTS_IN_A_ROW, Head, Log, Outcome};
use super::presence::{self, Loss};
use super::store::Lake;
use super::txn::{self, Ledger};
use crate::model::Counts;
use crate::model::table::{SEQ, TableName};
use crate::outbox::{Checkpoint, DataFile, Part, TableVersion, parquet};
use crate::support::digest;
use crate::support::health::Health;

const PARALLEL_UPLOADS: usize = 4;

pub struct Table {
    log: Log,
    health: Health,
    head: Option<Head>,
    /// The newest version that is known to have been in the lake.
    pub seen: Option<TableVersion>,
    /// Whether this process has found the table, or made it.
    exists: bool,
    /// Files that a failed try has already uploaded, so that a poor uplink still makes progress.
    uploaded: parking_lot::Mutex<HashSet<uuid::Uuid>>,
}

/// A commit that was made.
pub struct Committed {
    pub version: u64,
    pub rows: u64,
}

/// Whether a part moves its table's `txn`. Where a partition is resumed, bronze and silver say.
fn is_recorded(part: &Part) -> bool {
    !part.files.is_empty()
        || part.tally.is_some()
        || (part.offset_range.is_some() && matches!(part.table, TableName::Bronze(_)))
}

impl Table {
    pub fn new(lake: &Lake, name: &TableName, seen: Option<TableVersion>, health: &Health) -> Result<Self> {
        Ok(Self {
            log: Log::new(lake, name)?,
            health: health.clone(),
            head: None,
            seen,
            exists: false,
            uploaded: Default::default(),
        })
    }

    /// What has become of the table since it was last seen, unless it is still there.
    pub async fn loss(&self) -> Result<Option<Loss>> {
        let Some(seen) = &self.seen else { return Ok(None) };
        Ok(presence::loss(seen, self.log.table_version().await?.as_ref()))
    }

    fn check_is_whole(&mut self, head: Option<&Head>) -> Result<()> {
        let now = head.map(Head::table_version);
        if let Some(loss) = self.seen.as_ref().and_then(|seen| presence::loss(seen, now.as_ref())) {
            bail!("{loss}; {}", self.log.lake.remedy());
        }
        self.seen = now;
        Ok(())
    }

    /// For when the table has all that it was given.
    fn rest_at(&mut self, head: Option<Head>) {
        self.uploaded.lock().clear();
        self.head = head;
        self.exists = true;
    }

    /// Commits what the table lacks of `parts`, which are in order and have one schema.
    pub async fn commit(&mut self, gateway: &str, parts: &[(&Checkpoint, &Part)]) -> Result<Option<Committed>> {
        if self.exists && !parts.iter().any(|(_, part)| is_recorded(part)) {
            return Ok(None);
        }
        let mut head = match self.head.take() {
            Some(head) if self.log.lake.exists(&self.log.commit_path(head.version)).await? => {
                self.log.follow(Some(head)).await?
            }
            _ => self.log.head().await?,
        };
        for conflicts in 0..CONFLICTS_IN_A_ROW {
            self.check_is_whole(head.as_ref())?;
            let Some(draft) = self.draft(head.as_ref(), gateway, parts, conflicts > 0).await? else {
                self.rest_at(head);
                return Ok(None);
            };
            let version = head.as_ref().map_or(0, |head| head.version + 1);
            if let Outcome::Committed = self.log.commit(&mut head, &draft.actions).await? {
                self.seen = Some(TableVersion { id: draft.table_id, version });
                self.rest_at(head);
                return Ok(Some(Committed { version, rows: draft.rows }));
            }
            self.health.count("conflicts", 1);
            head = self.log.give_way(head, conflicts).await?;
        }
        bail!("other writers were quicker {CONFLICTS_IN_A_ROW} times in a row")
    }

    /// Uploads the files that `head` lacks, and returns the commit to make on it, if any is needed.
    async fn draft(
        &self,
        head: Option<&Head>,
        gateway: &str,
        parts: &[(&Checkpoint, &Part)],
        follows_conflict: bool,
    ) -> Result<Option<Draft>> {
        let mut ledger = Ledger::new(head);
        let (mut files, mut plugins) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (checkpoint, part) in parts.iter().filter(|(_, part)| is_recorded(part)) {
            let position = ledger.position(part);
            if position >= Some(part.seqs.end) {
                continue;
            }
            let has = position.unwrap_or(0);
            files.extend(part.files.iter().map(|file| (*checkpoint, *part, file, has)));
            let counts = match &part.tally {
                Some(_) if has > part.seqs.start => Some(counts_from(checkpoint, part, has)?),
                tally => tally.as_ref().map(|tally| tally.counts),
            };
            ledger.advance(part, counts);
            for (step, build) in part.tally.iter().flat_map(|tally| &tally.plugins) {
                let builds = plugins.entry(step).or_default();
                builds.extend((!builds.contains(&build)).then_some(build));
            }
        }
        let Some((_, Part { schema, .. })) = parts.first().filter(|_| head.is_none() || !ledger.is_empty()) else {
            return Ok(None);
        };

        let mut actions = vec![actions::commit_info("STREAMING UPDATE", gateway, &plugins, &self.log.lake.clock)];
        let table_id = if let Some(head) = head {
            let old = head.metadata.schema()?;
            let new = old.widened(schema).map_err(|why| {
                anyhow!("{why}; `edgehost replay`, with the config that made these rows, migrates silver")
            })?;
            if new != old {
                actions.push(head.metadata.clone().with_schema(&new)?.action());
            }
            head.metadata.id().to_owned()
        } else {
            let metadata =
                Metadata::new(schema, &self.log.lake.clock)?.with_history(self.log.lake.upkeep.history_of_new_table());
            let id = metadata.id().to_owned();
            actions.extend([actions::protocol(), metadata.action()]);
            id
        };
        // One time for all of a commit's files lets a reader tell commits apart.
        let attempt = Attempt {
            now: actions::epoch_millis(&self.log.lake.clock),
            vacuum: ledger.get(txn::VACUUM),
            follows_conflict,
        };
        let uploads: Vec<_> = files
            .into_iter()
            .map(|(checkpoint, part, file, has)| self.upload(checkpoint, part, file, has, attempt))
            .collect();
        let added: Vec<_> = futures::stream::iter(uploads).buffered(PARALLEL_UPLOADS).try_collect().await?;
        let rows = added.iter().flatten().map(|(_, rows)| rows).sum();
        actions.extend(added.into_iter().flatten().map(|(action, _)| action));
        actions.extend(ledger.actions(&self.log.lake.clock));
        Ok(Some(Draft { actions, rows, table_id }))
    }

    /// Uploads a file's rows from `_seq` = `has` on. Returns its `add` action and how many they are.
    async fn upload(
        &self,
        checkpoint: &Checkpoint,
        part: &Part,
        file: &DataFile,
        has: u64,
        Attempt { now, vacuum, follows_conflict }: Attempt,
    ) -> Result<Option<(Value, u64)>> {
        // The same rows keep their name, so that a try which failed leaves no second copy of them. But a
        // vacuum may be about to delete what was uploaded before it.
        let id = match (has.saturating_sub(part.seqs.start), vacuum.unwrap_or(0)) {
            (0, 0) => file.id,
            (cut, vacuum) => uuid::Uuid::from_bytes(digest::of_parts(&[
                file.id.as_bytes(),
                &cut.to_le_bytes(),
                &vacuum.to_le_bytes(),
            ])),
        };
        let (mut rows, mut size_bytes, mut stats, mut trimmed) =
            (file.rows, file.blob.size_bytes, file.stats.clone(), None);
        // The table stops inside this part. Another worker, or a restored or cloned `data_dir`, has
        // cut its checkpoints elsewhere.
        if has > part.seqs.start {
            let Some(rest) = rows_from(checkpoint.read(file)?, part, file, has)? else { return Ok(None) };
            (rows, size_bytes, stats, trimmed) = (rest.rows, rest.bytes.len() as u64, rest.stats, Some(rest.bytes));
        }
        let path = actions::file_path(&part.schema, &file.partition, id);
        // Since a try that failed, an operator may have taken the file or the table.
        let was_uploaded = self.uploaded.lock().contains(&id);
        if !was_uploaded || !(follows_conflict || self.log.lake.exists(&self.log.path(&path)).await?) {
            let bytes = trimmed.map_or_else(|| checkpoint.read(file), Ok)?;
            self.log.lake.put(&self.log.path(&path), bytes, PutMode::Overwrite).await?;
            self.uploaded.lock().insert(id);
        }
        Ok(Some((actions::add(path, &part.schema, &file.partition, size_bytes, stats, now)?, rows)))
    }
}

#[derive(Clone, Copy)]
struct Attempt {
    now: i64,
    vacuum: Option<i64>,
    follows_conflict: bool,
}

struct Draft {
    actions: Vec<Value>,
    rows: u64,
    table_id: String,
}

/// What became of the events of a silver part from `first_seq` on.
fn counts_from(checkpoint: &Checkpoint, silver: &Part, first_seq: u64) -> Result<Counts> {
    let mut rows = [0; 3];
    for (rows, table) in rows.iter_mut().zip(TableName::of_stream(&silver.stream)) {
        for part in checkpoint.manifest.parts.iter().filter(|part| part.table == table && part.log == silver.log) {
            for file in &part.files {
                *rows += rows_from(checkpoint.read(file)?, part, file, first_seq)?.map_or(0, |rest| rest.rows);
            }
        }
    }
    let [all, written, rejected] = rows;
    Ok(Counts { written, rejected, filtered: all.saturating_sub(written + rejected) })
}

fn rows_from(
    bytes: bytes::Bytes,
    part: &Part,
    file: &DataFile,
    first_seq: u64,
) -> Result<Option<parquet::FinishedFile>> {
    let (stored, seq) =
        (parquet::stored_columns(&part.schema), part.schema.position(SEQ).ok_or_else(|| anyhow!("it has no {SEQ}"))?);
    let mut writer = parquet::FileWriter::new(&part.schema)?;
    writer.write_group(parquet::read(bytes, &part.schema, &file.partition)?.map(|batch| {
        let batch = batch?;
        let is_new = gt_eq(batch.column(seq).as_primitive::<Int64Type>(), &Int64Array::new_scalar(first_seq as i64))?;
        Ok(filter_record_batch(&batch.project(&stored)?, &is_new)?)
    }))?;
    Ok(Some(writer.finish()?).filter(|file| file.rows > 0))
}
