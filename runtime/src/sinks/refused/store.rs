//! Keeps one sink's refused rows, and the ledger of each route, through crashes.
//!
//! The refusals of the checkpoint that is being delivered are provisional. After a crash that checkpoint is sent
//! again, so they are stored only together with the fact that it is done.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;

use super::files::{Folder, RefusedRows, State};
use super::ledger::{Ledger, Serials};
use crate::model::limits::MIB;
use crate::model::table::TableName;
use crate::outbox::container::Damaged;
use crate::sinks::Answer;
use crate::support::budget::Budget;
use crate::support::disk;
use crate::support::health::Health;

/// The most refused rows that wait in memory, and so about the most in one file.
const BUFFER_BYTES: usize = 4 * MIB;

pub struct Store {
    folder: Folder,
    budget: Arc<Budget>,
    health: Health,
    /// Its ledgers have the provisional rows too.
    state: State,
    is_changed: bool,
    next_serial: u64,
    /// The first serial number of each file of rows.
    files: BTreeSet<u64>,
    /// The rows from `first_buffered` on, which are in no file yet.
    buffer: Vec<RefusedRows>,
    buffer_bytes: usize,
    first_buffered: u64,
    /// The rows that the operator wants sent again.
    pub asked: Serials,
    /// Those of them that turned out to be damaged or gone.
    pub lost: Serials,
}

impl Store {
    /// `sealed` is the outbox's last checkpoint.
    pub fn open(folder: Folder, sealed: u64, budget: Arc<Budget>, health: Health) -> Result<Self> {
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
            state: State::default(),
            is_changed: false,
            next_serial: 0,
            buffer: Vec::new(),
            buffer_bytes: 0,
            first_buffered: 0,
            asked: Serials::new(),
            lost: Serials::new(),
        };
        match store.folder.read_state() {
            Err(error) if error.is::<Damaged>() => store.rebuild_state()?,
            read => store.state = read?,
        }
        // An outbox that was damaged or removed numbers its checkpoints anew.
        if store.state.checkpoint > sealed {
            store.state.checkpoint = 0;
            store.is_changed = true;
        }
        store.next_serial = store.state.next_serial;
        store.first_buffered = store.next_serial;
        for unreached in store.files.split_off(&store.next_serial) {
            store.budget.outbox.subtract(store.folder.rows.remove(unreached)?);
        }
        store.save()?;
        store.delete_spent_files()?;
        Ok(store)
    }

    /// Leaves every row on disk to the operator, though some may have been delivered since.
    fn rebuild_state(&mut self) -> Result<()> {
        for file in self.files.clone() {
            for rows in self.read_file(file)? {
                let serials: Serials = rows.serials().collect();
                self.state.next_serial = self.state.next_serial.max(serials.max().map_or(0, |last| last + 1));
                self.ledger_mut(&rows.table).keep(&serials);
            }
        }
        self.is_changed = true;
        let path = self.folder.state_path();
        let cost = "`edgehost refused` now lists every refused row on disk, and some may have been delivered";
        self.health.fault("damaged", format_args!("{} is damaged: {cost}", path.display()));
        Ok(())
    }

    pub fn ledgers(&self) -> impl Iterator<Item = (&TableName, &Ledger)> {
        self.state.routes.iter()
    }

    pub fn ledger(&self, table: &TableName) -> Option<&Ledger> {
        self.state.routes.get(table)
    }

    pub fn ledger_mut(&mut self, table: &TableName) -> &mut Ledger {
        self.is_changed = true;
        self.state.routes.entry(table.clone()).or_default()
    }

    /// Those that have been neither delivered nor dropped.
    pub fn all_rows(&self) -> Serials {
        self.ledgers().fold(Serials::new(), |all, (_, ledger)| all | ledger.all())
    }

    pub fn has_checkpoint(&self, number: u64) -> bool {
        self.state.checkpoint >= number
    }

    pub fn has_provisional_rows(&self) -> bool {
        self.next_serial > self.state.next_serial
    }

    fn provisional(&self) -> Serials {
        let mut serials = Serials::new();
        serials.insert_range(self.state.next_serial..self.next_serial);
        serials
    }

    /// Takes note of what became of new rows.
    pub fn record(&mut self, answer: &Answer) -> Result<()> {
        let table = &answer.refused.table;
        let Some(last) = answer.refusals.last() else {
            if answer.sent > 0 && self.ledger(table).is_some_and(Ledger::has_streak) {
                self.ledger_mut(table).end_streak();
            }
            return Ok(());
        };
        let first_serial = self.next_serial;
        let rows = RefusedRows::new(&answer.refused, &answer.refusals, first_serial)?;
        self.next_serial += answer.refusals.len() as u64;
        self.buffer_bytes += rows.memory_bytes();
        self.buffer.push(rows);

        let ledger = self.ledger_mut(table);
        let mut next_row = 0;
        for (serial, refusal) in (first_serial..).zip(&answer.refusals) {
            if refusal.row > next_row {
                ledger.end_streak();
            }
            ledger.refuse(serial);
            next_row = refusal.row + 1;
        }
        if answer.sent > next_row {
            ledger.end_streak();
        }
        ledger.last_reason.clone_from(&last.why);
        if self.buffer_bytes > BUFFER_BYTES {
            // If this fails, so does the commit, which reports it.
            _ = self.write_buffer();
        }
        Ok(())
    }

    /// For a route whose rows of the open checkpoint will be answered again.
    pub fn forget_provisional(&mut self, table: &TableName) {
        if self.has_provisional_rows() {
            let provisional = self.provisional();
            self.ledger_mut(table).remove(&provisional);
        }
    }

    fn write_buffer(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.budget.outbox.add(self.folder.write_rows(self.first_buffered, &self.buffer)?);
            self.files.insert(self.first_buffered);
            self.first_buffered = self.next_serial;
            self.buffer.clear();
            self.buffer_bytes = 0;
        }
        Ok(())
    }

    /// Stores the refusals of a checkpoint of which every row has been answered.
    pub fn commit(&mut self, checkpoint: u64) -> Result<()> {
        if !self.has_provisional_rows() {
            return self.save();
        }
        self.write_buffer()?;
        let state = State { checkpoint, next_serial: self.next_serial, routes: self.state.routes.clone() };
        self.folder.write_state(&state)?;
        self.state = state;
        self.is_changed = false;
        self.delete_spent_files()
    }

    /// Stores what has become of the rows of earlier checkpoints.
    pub fn save(&mut self) -> Result<()> {
        if !self.is_changed {
            return Ok(());
        }
        let provisional = self.provisional();
        let mut state = self.state.clone();
        for ledger in state.routes.values_mut() {
            ledger.remove(&provisional);
        }
        self.folder.write_state(&state)?;
        self.is_changed = false;
        self.delete_spent_files()
    }

    /// Deletes the files in which no row counts any more.
    fn delete_spent_files(&mut self) -> Result<()> {
        let live = self.all_rows();
        let needed: BTreeSet<u64> = self.files_of(&live).collect();
        let spent: Vec<u64> = self.files.difference(&needed).copied().collect();
        for file in spent {
            self.budget.outbox.subtract(self.folder.rows.remove(file)?);
            self.files.remove(&file);
        }
        Ok(())
    }

    /// The first serial number after the rows of a file.
    fn end_of(&self, file: u64) -> u64 {
        self.files.range(file + 1..).next().copied().unwrap_or(self.first_buffered)
    }

    fn files_of(&self, serials: &Serials) -> impl Iterator<Item = u64> {
        let mut ahead = serials.iter();
        let mut next = ahead.next();
        self.files.iter().copied().filter(move |file| {
            if next.is_some_and(|serial| serial < *file) {
                ahead.advance_to(*file);
                next = ahead.next();
            }
            next.is_some_and(|serial| serial < self.end_of(*file))
        })
    }

    /// A damaged file is set aside, and has no rows.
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

    /// Takes the oldest of a table's `wanted` rows out of that set, at most a file's worth, and returns them.
    pub fn read_next(&mut self, table: &TableName, wanted: &mut Serials) -> Result<Vec<RefusedRows>> {
        let Some(oldest) = wanted.min() else { return Ok(Vec::new()) };
        let file = self.files.range(..=oldest).next_back().copied();
        let (stored, end) = match file {
            _ if oldest >= self.first_buffered => (self.buffer.clone(), self.next_serial),
            Some(file) => (self.read_file(file)?, self.end_of(file)),
            None => (Vec::new(), oldest + 1),
        };
        let mut now = &*wanted & self.ledger(table).map(Ledger::all).unwrap_or_default();
        now.remove_range(end..);
        wanted.remove_range(..end);

        let mut found = Vec::new();
        let mut lost = now.clone();
        for rows in &stored {
            if let Some(rows) = rows.only(&now)? {
                lost -= rows.serials().collect::<Serials>();
                found.push(rows);
            }
        }
        if !lost.is_empty() {
            self.ledger_mut(table).remove(&lost);
            self.lost |= &lost & &self.asked;
            self.health.fault("lost", format_args!("{} refused rows of {table} are no longer on disk", lost.len()));
        }
        Ok(found)
    }
}
