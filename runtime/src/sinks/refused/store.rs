//! Keeps one sink's refused rows, and what is to become of each, through crashes.
//!
//! The refusals of the checkpoint that is being delivered are *provisional*. After a crash that checkpoint is sent
//! again, so they are stored only together with the fact that it is done.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;

use super::files::{RefusedFolder, RefusedRows, RefusedState};
use super::route::{RouteRefusals, Serials};
use crate::model::limits::MIB;
use crate::model::table::TableName;
use crate::outbox::container::Damaged;
use crate::sinks::Answer;
use crate::support::budget::Budget;
use crate::support::clock::Clock;
use crate::support::disk;
use crate::support::health::Health;

/// The most refused rows that wait in memory, and so about the most in one file.
const MAX_BUFFER_BYTES: usize = 4 * MIB;

pub struct RefusedStore {
    folder: RefusedFolder,
    budget: Arc<Budget>,
    health: Health,
    clock: Clock,
    /// The file `state`, with the changes since it was written. Its routes have the provisional rows too.
    state: RefusedState,
    has_unsaved_changes: bool,
    /// The serial number for the next refused row. The rows from `state.next_serial` up to this one are provisional.
    next_serial: u64,
    /// The files of rows, each by the serial number of its first row.
    files: BTreeSet<u64>,
    /// The rows from `first_buffered_serial` on, which are in no file yet.
    buffer: Vec<RefusedRows>,
    buffer_bytes: usize,
    first_buffered_serial: u64,
    /// The rows that the operator wants sent again, and that have not been sent yet.
    pub requested: Serials,
    /// The rows that the operator wanted sent again, but whose file was damaged or gone.
    pub lost: Serials,
}

impl RefusedStore {
    /// Reads the folder, and removes what a crash left in it. `last_sealed` is the outbox's last checkpoint.
    pub fn open(
        folder: RefusedFolder,
        last_sealed: u64,
        budget: Arc<Budget>,
        health: Health,
        clock: &Clock,
    ) -> Result<Self> {
        if folder.rows.dir.exists() {
            disk::remove_drafts(&folder.rows.dir)?;
            // A killed process may have replaced `state` without syncing the folder.
            disk::sync_dir(&folder.rows.dir)?;
        }
        budget.outbox.add(folder.rows.size_bytes()?);
        let mut store = Self {
            files: folder.rows.list()?.into_iter().collect(),
            folder,
            budget,
            health,
            clock: clock.clone(),
            state: RefusedState::default(),
            has_unsaved_changes: false,
            next_serial: 0,
            buffer: Vec::new(),
            buffer_bytes: 0,
            first_buffered_serial: 0,
            requested: Serials::new(),
            lost: Serials::new(),
        };
        match store.folder.read_state() {
            Ok(state) => store.state = state,
            Err(error) if error.is::<Damaged>() => store.rebuild_state()?,
            Err(error) => return Err(error),
        }
        // An outbox that was damaged or removed numbers its checkpoints anew.
        if store.state.checkpoint > last_sealed {
            store.state.checkpoint = 0;
            store.has_unsaved_changes = true;
        }
        store.next_serial = store.state.next_serial;
        store.first_buffered_serial = store.next_serial;
        // These files hold provisional rows of a checkpoint that was never committed, and will be sent again.
        for uncommitted in store.files.split_off(&store.next_serial) {
            store.delete_file(uncommitted)?;
        }
        store.save()?;
        store.delete_unused_files()?;
        Ok(store)
    }

    /// Replaces a damaged `state`. Every row on disk is left to the operator, though some may have been delivered.
    fn rebuild_state(&mut self) -> Result<()> {
        for file in self.files.clone() {
            for rows in self.read_file(file)? {
                let serials: Serials = rows.serials().collect();
                if let Some(last_serial) = serials.max() {
                    self.state.next_serial = self.state.next_serial.max(last_serial + 1);
                }
                self.route_mut(&rows.table).keep(&serials);
            }
        }
        self.has_unsaved_changes = true;
        let path = self.folder.state_path();
        let cost = "`edgehost refused` now lists every refused row on disk, and some may have been delivered";
        self.health.fault("damaged", format_args!("{} is damaged: {cost}", path.display()));
        Ok(())
    }

    /// The refusals of each table that has had any, whether or not the sink still routes that table.
    pub fn routes(&self) -> impl Iterator<Item = (&TableName, &RouteRefusals)> {
        self.state.routes.iter()
    }

    /// The tables of [`Self::routes`].
    pub fn tables(&self) -> Vec<TableName> {
        self.state.routes.keys().cloned().collect()
    }

    pub fn route(&self, table: &TableName) -> Option<&RouteRefusals> {
        self.state.routes.get(table)
    }

    /// A change reaches the disk with the next [`Self::save`] or [`Self::commit`].
    pub fn route_mut(&mut self, table: &TableName) -> &mut RouteRefusals {
        self.has_unsaved_changes = true;
        self.state.routes.entry(table.clone()).or_default()
    }

    /// The refused rows that have been neither delivered nor dropped.
    pub fn all_rows(&self) -> Serials {
        let mut serials = Serials::new();
        for route in self.state.routes.values() {
            serials |= route.all_rows();
        }
        serials
    }

    pub fn has_checkpoint(&self, number: u64) -> bool {
        self.state.checkpoint >= number
    }

    pub fn has_provisional_rows(&self) -> bool {
        self.next_serial > self.state.next_serial
    }

    fn provisional_rows(&self) -> Serials {
        let mut serials = Serials::new();
        serials.insert_range(self.state.next_serial..self.next_serial);
        serials
    }

    /// Takes note of the destination's answer for a batch of new rows. Its refusals are provisional.
    pub fn record(&mut self, answer: &Answer) -> Result<()> {
        let table = &answer.refused.table;
        let Some(last_refusal) = answer.refusals.last() else {
            if answer.sent > 0 && self.route(table).is_some_and(RouteRefusals::has_streak) {
                self.route_mut(table).end_streak();
            }
            return Ok(());
        };
        let first_serial = self.next_serial;
        let rows = RefusedRows::new(&answer.refused, &answer.refusals, first_serial, self.clock.now_micros())?;
        self.next_serial += answer.refusals.len() as u64;
        self.buffer_bytes += rows.memory_bytes();
        self.buffer.push(rows);

        // A gap before, between or after the refusals is a row that the destination took, which ends the streak.
        let route = self.route_mut(table);
        let mut next_row = 0;
        for (serial, refusal) in (first_serial..).zip(&answer.refusals) {
            if refusal.row > next_row {
                route.end_streak();
            }
            route.refuse(serial);
            next_row = refusal.row + 1;
        }
        if answer.sent > next_row {
            route.end_streak();
        }
        route.last_reason.clone_from(&last_refusal.why);

        if self.buffer_bytes > MAX_BUFFER_BYTES {
            // If this fails, so does the commit, which reports it.
            _ = self.write_buffer();
        }
        Ok(())
    }

    /// Forgets a table's provisional rows, because the sink will answer for them again.
    pub fn forget_provisional(&mut self, table: &TableName) {
        if self.has_provisional_rows() {
            let provisional = self.provisional_rows();
            self.route_mut(table).remove(&provisional);
        }
    }

    fn write_buffer(&mut self) -> Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let file_bytes = self.folder.write_rows(self.first_buffered_serial, &self.buffer)?;
        self.budget.outbox.add(file_bytes);
        self.files.insert(self.first_buffered_serial);
        self.first_buffered_serial = self.next_serial;
        self.buffer.clear();
        self.buffer_bytes = 0;
        Ok(())
    }

    /// Stores the refusals of a checkpoint of which every row has been answered.
    pub fn commit(&mut self, checkpoint: u64) -> Result<()> {
        if !self.has_provisional_rows() {
            return self.save();
        }
        self.write_buffer()?;
        let state = RefusedState { checkpoint, next_serial: self.next_serial, routes: self.state.routes.clone() };
        self.folder.write_state(&state)?;
        self.state = state;
        self.has_unsaved_changes = false;
        self.delete_unused_files()
    }

    /// Stores what has become of the rows of earlier checkpoints. It leaves out the provisional rows.
    pub fn save(&mut self) -> Result<()> {
        if !self.has_unsaved_changes {
            return Ok(());
        }
        let provisional = self.provisional_rows();
        let mut state = self.state.clone();
        for route in state.routes.values_mut() {
            route.remove(&provisional);
        }
        self.folder.write_state(&state)?;
        self.has_unsaved_changes = false;
        self.delete_unused_files()
    }

    /// Deletes the files of which every row has been delivered or dropped.
    fn delete_unused_files(&mut self) -> Result<()> {
        for file in self.files_with_none_of(&self.all_rows()) {
            self.delete_file(file)?;
            self.files.remove(&file);
        }
        Ok(())
    }

    fn delete_file(&self, file: u64) -> Result<()> {
        let file_bytes = self.folder.rows.remove(file)?;
        self.budget.outbox.subtract(file_bytes);
        Ok(())
    }

    /// The first serial number after the rows of a file.
    fn end_of(&self, file: u64) -> u64 {
        self.files.range(file + 1..).next().copied().unwrap_or(self.first_buffered_serial)
    }

    fn files_with_none_of(&self, serials: &Serials) -> Vec<u64> {
        let mut found = Vec::new();
        // The files and the serial numbers are both in order, so one pass over each is enough.
        let mut later_serials = serials.iter();
        let mut next_serial = later_serials.next();
        for &file in &self.files {
            if next_serial.is_some_and(|serial| serial < file) {
                later_serials.advance_to(file);
                next_serial = later_serials.next();
            }
            if next_serial.is_none_or(|serial| serial >= self.end_of(file)) {
                found.push(file);
            }
        }
        found
    }

    /// Reads a file of rows. A damaged file is set aside, and has no rows.
    fn read_file(&mut self, file: u64) -> Result<Vec<RefusedRows>> {
        match self.folder.read_rows(file) {
            Err(error) if error.is::<Damaged>() => {
                let path = self.folder.rows.path(file);
                self.budget.outbox.subtract(path.metadata()?.len());
                let aside = self.folder.set_aside(&path)?;
                self.health.fault("damaged", format_args!("refused rows are damaged, and kept in {}", aside.display()));
                Ok(Vec::new())
            }
            read => read,
        }
    }

    /// Reads the file or the buffer that should hold a row. Returns its rows, and the first serial number after them.
    fn read_around(&mut self, serial: u64) -> Result<(Vec<RefusedRows>, u64)> {
        if serial >= self.first_buffered_serial {
            return Ok((self.buffer.clone(), self.next_serial));
        }
        match self.files.range(..=serial).next_back() {
            Some(&file) => Ok((self.read_file(file)?, self.end_of(file))),
            None => Ok((Vec::new(), serial + 1)),
        }
    }

    /// Takes the oldest of a table's `wanted` rows out of that set, at most a file's worth, and returns them.
    ///
    /// It leaves out the rows that have been delivered or dropped. Those that are not on disk are reported as lost.
    pub fn read_next(&mut self, table: &TableName, wanted: &mut Serials) -> Result<Vec<RefusedRows>> {
        let Some(oldest) = wanted.min() else { return Ok(Vec::new()) };
        let (stored, end_serial) = self.read_around(oldest)?;
        let still_refused = self.route(table).map(RouteRefusals::all_rows).unwrap_or_default();
        let mut expected = &*wanted & still_refused;
        expected.remove_range(end_serial..);
        wanted.remove_range(..end_serial);

        let mut found = Vec::new();
        let mut lost = expected.clone();
        for rows in &stored {
            if let Some(rows) = rows.only(&expected)? {
                lost -= rows.serials().collect::<Serials>();
                found.push(rows);
            }
        }
        if !lost.is_empty() {
            self.route_mut(table).remove(&lost);
            self.lost |= &lost & &self.requested;
            self.health.fault("lost", format_args!("{} refused rows of {table} are no longer on disk", lost.len()));
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use arrow::array::StringArray;

    use super::*;
    use crate::sinks::Refusal;
    use crate::sinks::row::Row;
    use crate::sinks::testing::rows;
    use crate::support::clock::ManualClock;

    const NOW_MICROS: i64 = 1_800_000_000_000_000;

    fn open(data_dir: &Path) -> RefusedStore {
        let clock = ManualClock::new(NOW_MICROS).clock();
        let budget = Arc::new(Budget::new(u64::MAX));
        let health = Health::new("sinks.hook", &clock);
        RefusedStore::open(RefusedFolder::new(data_dir, "hook"), 9, budget, health, &clock).unwrap()
    }

    /// The answer for a batch of alerts, of which those whose id begins with `bad` are refused.
    fn answer(ids: &[&str]) -> Answer {
        let alerts = rows("alerts", vec![("id", Arc::new(StringArray::from(ids.to_vec())))]);
        let refused = Row::all(&alerts).filter(|row| row.id().starts_with("bad"));
        let refusals = refused.map(|row| Refusal { row: row.index, why: format!("no {}", row.id()) }).collect();
        Answer::new(0, &alerts, refusals)
    }

    #[test]
    fn only_the_refusals_of_a_committed_checkpoint_survive_a_restart() {
        let data_dir = tempfile::tempdir().unwrap();
        let mut store = open(data_dir.path());
        store.record(&answer(&["good", "bad 1", "good"])).unwrap();
        store.commit(1).unwrap();
        store.record(&answer(&["bad 2"])).unwrap();
        store.write_buffer().unwrap();
        store.save().unwrap();

        let mut store = open(data_dir.path());
        assert!(store.has_checkpoint(1) && !store.has_checkpoint(2));
        assert_eq!(store.folder.rows.list().unwrap(), [0]);
        let stored = store.read_next(&TableName::Alerts, &mut store.all_rows()).unwrap().pop().unwrap();
        assert_eq!(Row::all(&stored.rows().unwrap()).map(|row| row.id()).collect::<Vec<_>>(), ["bad 1"]);
        assert_eq!(stored.reason(0), "no bad 1");
        assert_eq!(stored.refused_at_micros(0), NOW_MICROS);
    }

    #[test]
    fn a_streak_goes_on_across_batches_until_a_row_is_taken() {
        let data_dir = tempfile::tempdir().unwrap();
        let mut store = open(data_dir.path());
        store.record(&answer(&["bad", "bad", "good", "bad", "bad"])).unwrap();
        assert!(!store.route(&TableName::Alerts).unwrap().is_down());
        store.record(&answer(&["bad"])).unwrap();
        let route = store.route(&TableName::Alerts).unwrap();
        assert_eq!(route.kept_rows(), Serials::from([0, 1]));
        assert_eq!(route.held_rows(), Serials::from([2, 3, 4]));
    }

    #[test]
    fn a_file_is_deleted_with_its_last_row() {
        let data_dir = tempfile::tempdir().unwrap();
        let mut store = open(data_dir.path());
        for checkpoint in 1..=3 {
            store.record(&answer(&["bad", "bad", "good"])).unwrap();
            store.commit(checkpoint).unwrap();
        }
        store.route_mut(&TableName::Alerts).remove(&Serials::from([0, 2, 3, 5]));
        store.save().unwrap();
        assert_eq!(store.folder.rows.list().unwrap(), [0, 4]);
        assert_eq!(store.budget.outbox.bytes(), store.folder.rows.size_bytes().unwrap());
    }
}
