//! Bounds what is remembered of files. The keys of a file that is in a watched folder are never forgotten.
//! Of the other keys, those that were written last are kept.
//!
//! A share that is not mounted looks like an empty folder, and two rules keep its files remembered.
//! The keys that files need are written again before they become the oldest. And the room that those
//! keys took at their peak stays reserved for a month.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::history::{self, FileRecord};
use super::{InboxConfig, Input};
use crate::journal::{Journal, Namespace, StateKey, StateUpdate};
use crate::model::MICROS_PER_DAY;

/// How many keys are kept beyond those that the watched files need.
const SPARE_KEYS: usize = 87_500;
/// Pruning lists every watched folder, so it waits until the keys have grown by one in so many.
const GROWTH_DIVISOR: usize = 7;
/// How long the room for the peak of needed keys stays reserved.
const PEAK_LASTS_MICROS: u64 = 30 * MICROS_PER_DAY as u64;

/// What is remembered of the last pruning. The order of the fields is stored.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct PruningState {
    pruned_at_micros: i64,
    /// How many keys the last pruning left.
    kept_keys: usize,
    /// The most keys that the watched files have needed lately.
    peak_keys: usize,
    peak_at_micros: i64,
}

#[derive(Debug, Default, PartialEq)]
struct PruningPlan {
    forget: Vec<StateKey>,
    /// The keys to write again, which makes them the newest.
    renew: Vec<StateKey>,
}

impl PruningState {
    /// Pruning is due when the keys have grown, or after a day if there are more than the spare ones.
    fn is_due(&self, key_count: usize, now_micros: i64) -> bool {
        let allowed_growth = self.peak_keys.max(SPARE_KEYS) / GROWTH_DIVISOR;
        let has_grown = key_count > self.kept_keys + allowed_growth;
        let is_a_day_old = now_micros.abs_diff(self.pruned_at_micros) > MICROS_PER_DAY as u64;
        has_grown || (key_count > SPARE_KEYS && is_a_day_old)
    }

    /// Decides which keys to forget and which to renew, and notes this pruning as the last.
    fn plan(&mut self, oldest_first: &[StateKey], needed: &HashSet<StateKey>, now_micros: i64) -> PruningPlan {
        let needed_keys = oldest_first.iter().filter(|key| needed.contains(key)).count();
        let has_peak_expired = now_micros.abs_diff(self.peak_at_micros) > PEAK_LASTS_MICROS;
        if needed_keys >= self.peak_keys || has_peak_expired {
            self.peak_keys = needed_keys;
            self.peak_at_micros = now_micros;
        }
        self.pruned_at_micros = now_micros;
        // The peak can grow by its share before the next pruning measures it.
        let max_keys = self.peak_keys + self.peak_keys / GROWTH_DIVISOR + SPARE_KEYS;
        self.kept_keys = oldest_first.len().min(max_keys);

        let excess_keys = oldest_first.len() - self.kept_keys;
        let mut plan = PruningPlan::default();
        let mut newer_unneeded_keys = oldest_first.len() - needed_keys;
        for key in oldest_first {
            if needed.contains(key) {
                // The key is halfway to being the oldest that is kept, if its file should go missing.
                if newer_unneeded_keys > SPARE_KEYS / 2 {
                    plan.renew.push(*key);
                }
            } else {
                newer_unneeded_keys -= 1;
                if plan.forget.len() < excess_keys {
                    plan.forget.push(*key);
                }
            }
        }
        plan
    }
}

/// The keys of the files that are in the watched folders now.
fn needed_keys(journal: &Journal, inboxes: &[InboxConfig]) -> HashSet<StateKey> {
    let mut needed = HashSet::new();
    for (path, route) in inboxes.iter().flat_map(|inbox| inbox.routes.list()) {
        let Ok(input) = Input::new(&path) else { continue };
        for key in history::record_keys(&route.stream, &input) {
            if let Some(record) = journal.stored_value::<FileRecord>(key) {
                needed.insert(key);
                needed.insert(history::content_key(&route.stream, &record.survey));
            }
        }
    }
    needed
}

/// The state updates that prune, if that is due. No file may be loaded until the last of them is appended.
///
/// There can be very many, so each is made only when it is asked for.
pub fn prune(journal: &Journal, inboxes: &[InboxConfig]) -> impl Iterator<Item = StateUpdate> {
    let clock = journal.clock();
    let pruning_key = Namespace::Progress.key(&[b"files", b"pruning"]);
    let mut pruning: PruningState = journal.stored_value(pruning_key).unwrap_or_default();
    let key_count = journal.with_source_state(|state| state.count(Namespace::Files));
    let mut plan = PruningPlan::default();
    let mut note_of_pruning = None;
    if pruning.is_due(key_count, clock.now_micros()) {
        let needed = needed_keys(journal, inboxes);
        let oldest_first = journal.with_source_state(|state| state.oldest_first(Namespace::Files));
        plan = pruning.plan(&oldest_first, &needed, clock.now_micros());
        note_of_pruning = Some(StateUpdate::set(pruning_key, &pruning));
    }
    let removals = plan.forget.into_iter().map(StateUpdate::forget);
    let renewals = plan.renew.into_iter().filter_map(|key| journal.with_source_state(|state| state.renewal(key)));
    removals.chain(renewals).chain(note_of_pruning)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::sync::Arc;

    use futures::executor::block_on;
    use indicatif::ProgressBar;

    use super::super::Survey;
    use super::*;
    use crate::config::{ByteSize, CoreConfig, Layers, Section, StreamConfig};
    use crate::decode::RowDecoder;
    use crate::journal::{Cursor, Entry, Recovered};
    use crate::support::budget::Budget;
    use crate::support::clock::Clock;
    use crate::support::health::Health;

    fn keys(count: usize) -> Vec<StateKey> {
        (0..count).map(|number| Namespace::Files.key(&[&number.to_le_bytes()])).collect()
    }

    #[test]
    fn only_the_oldest_keys_that_no_file_needs_are_forgotten() {
        let all = keys(140_000 + 20_000 + SPARE_KEYS + 10);
        let needed = all[..140_000].iter().copied().collect();
        assert_eq!(PruningState::default().plan(&all, &needed, 0).forget, all[140_000..140_010]);
    }

    #[test]
    fn files_that_vanish_together_are_remembered_for_a_month_and_then_bounded() {
        let all = keys(150_000);
        let mut pruning = PruningState::default();
        assert_eq!(pruning.plan(&all, &all.iter().copied().collect(), 0), PruningPlan::default());
        assert!(!pruning.is_due(all.len() + 3, 1));
        assert_eq!(pruning.plan(&all, &HashSet::new(), 29 * MICROS_PER_DAY), PruningPlan::default());
        assert!(pruning.is_due(all.len(), 31 * MICROS_PER_DAY));
        assert_eq!(pruning.plan(&all, &HashSet::new(), 31 * MICROS_PER_DAY).forget, all[..all.len() - SPARE_KEYS]);
    }

    #[test]
    fn a_watched_file_outlasts_a_flood_of_others_and_a_short_absence() {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join("edgehost.toml");
        let texts = [(file.as_path(), "a.routes = { '*.json' = 's' }\ns.columns.n = 'long'".into())];
        let mut layers = Layers::parse(&texts).unwrap();
        let table = layers.take("a").unwrap();
        let (streams, files) = layers.read_rest::<indexmap::IndexMap<String, StreamConfig>>(&[]).unwrap();
        let config = CoreConfig {
            files,
            gateway: "g".into(),
            data_dir: dir.path().into(),
            disk_limit: ByteSize(1 << 30),
            streams,
            window_names: Vec::new(),
        };
        let inbox = &InboxConfig::read(&Section::new(&config, "a", table)).unwrap();
        let budget = Arc::new(Budget::new(1 << 30));
        let clock = Clock::system();
        let health = Health::new("journal", &clock);
        let (journal, writer) =
            Journal::open(dir.path(), &Cursor::default(), Recovered::default(), budget, health, &clock).unwrap();
        let remember = |state_updates: Vec<StateUpdate>| {
            let mut entry = Entry::new(&"test".into(), &clock);
            for update in state_updates {
                entry.update_state(update);
            }
            block_on(journal.append(|_| entry).durable()).unwrap();
        };

        let path = dir.path().join("a.json");
        fs::write(&path, r#"{"n": 1}"#).unwrap();
        let input = Input::new(&path).unwrap();
        let survey = Survey::of(&input, &RowDecoder::new(&config.streams["s"]), &ProgressBar::hidden()).unwrap();
        let record = FileRecord { version: input.version, survey, skipped_events: 0 };
        remember(vec![
            StateUpdate::set(history::path_key("s", &input).unwrap(), &record),
            StateUpdate::set(history::content_key("s", &record.survey), &1_u64),
        ]);

        let hidden = dir.path().join("hidden");
        for (round, flood) in keys(15 * 13_000).chunks(13_000).enumerate() {
            remember(flood.iter().map(|key| StateUpdate::set(*key, &1_u64)).collect());
            let is_absent = round % 3 > 0;
            if is_absent {
                fs::rename(&path, &hidden).unwrap();
            }
            remember(prune(&journal, std::slice::from_ref(inbox)).collect());
            if is_absent {
                fs::rename(&hidden, &path).unwrap();
            }
            assert!(history::is_loaded(&journal, "s", &input), "round {round}");
            assert!(journal.with_source_state(|state| state.count(Namespace::Files)) <= SPARE_KEYS + 2);
        }
        journal.close();
        writer.join().unwrap();
    }
}
