//! Bounds the memory of files. The keys of a file that is in a watched folder are never forgotten.
//! Of the other keys, those that were written last are kept.
//!
//! A share that is not mounted looks like an empty folder, and two rules keep its files remembered.
//! The keys that files need are written again before they become the oldest. And the room that those
//! keys took at their peak stays reserved for a month.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::history::{Seen, content_key, inode_key, path_key};
use super::{InboxConfig, Input};
use crate::journal::{Journal, Namespace, StateKey, StateUpdate};
use crate::model::{MICROS_PER_DAY, now_micros};

/// How many keys are kept beyond those that the watched files need.
const SPARE_KEYS: usize = 87_500;
/// Pruning lists every watched folder, so it waits until the keys have grown by one in so many.
const GROWTH_SHARE: usize = 7;
const PEAK_LASTS_MICROS: u64 = 30 * MICROS_PER_DAY as u64;

/// The outcome of the last pruning.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Pruning {
    at: i64,
    kept_keys: usize,
    /// The most keys that the watched files have needed lately, and when.
    peak_keys: usize,
    peak_at: i64,
}

#[derive(Debug, Default, PartialEq)]
struct Changes {
    forget: Vec<StateKey>,
    renew: Vec<StateKey>,
}

impl Pruning {
    fn is_due(&self, keys: usize, now: i64) -> bool {
        let has_grown = keys > self.kept_keys + self.peak_keys.max(SPARE_KEYS) / GROWTH_SHARE;
        has_grown || (keys > SPARE_KEYS && now.abs_diff(self.at) > MICROS_PER_DAY as u64)
    }

    fn run(&mut self, oldest_first: &[StateKey], needed: &HashSet<StateKey>, now: i64) -> Changes {
        let needed_keys = oldest_first.iter().filter(|key| needed.contains(key)).count();
        if needed_keys >= self.peak_keys || now.abs_diff(self.peak_at) > PEAK_LASTS_MICROS {
            self.peak_keys = needed_keys;
            self.peak_at = now;
        }
        self.at = now;
        // The peak can grow by its share before the next pruning measures it.
        let most_keys = self.peak_keys + self.peak_keys / GROWTH_SHARE + SPARE_KEYS;
        self.kept_keys = oldest_first.len().min(most_keys);

        let mut changes = Changes::default();
        let mut newer_unneeded_keys = oldest_first.len() - needed_keys;
        for key in oldest_first {
            if !needed.contains(key) {
                newer_unneeded_keys -= 1;
                if oldest_first.len() - changes.forget.len() > most_keys {
                    changes.forget.push(*key);
                }
            } else if newer_unneeded_keys > SPARE_KEYS / 2 {
                changes.renew.push(*key);
            }
        }
        changes
    }
}

/// The keys of the files that are in the watched folders now.
fn needed_keys(journal: &Journal, inboxes: &[InboxConfig]) -> HashSet<StateKey> {
    let mut needed = HashSet::new();
    for (path, route) in inboxes.iter().flat_map(|inbox| inbox.routes.list()) {
        let Ok(input) = Input::new(&path) else { continue };
        for key in path_key(&route.stream, &input).into_iter().chain([inode_key(&route.stream, &input)]) {
            if let Some(seen) = journal.recall::<Seen>(key) {
                needed.extend([key, content_key(&route.stream, &seen.survey)]);
            }
        }
    }
    needed
}

/// The memos that prune, if that is due. No file may be loaded until the last of them is appended.
pub fn prune(journal: &Journal, inboxes: &[InboxConfig]) -> impl Iterator<Item = StateUpdate> {
    let pruning_key = Namespace::Progress.key(&[b"files", b"pruning"]);
    let mut pruning: Pruning = journal.recall(pruning_key).unwrap_or_default();
    let is_due = pruning.is_due(journal.with_source_state(|memory| memory.count(Namespace::Files)), now_micros());
    let mut changes = Changes::default();
    if is_due {
        let needed = needed_keys(journal, inboxes);
        let oldest_first = journal.with_source_state(|memory| memory.oldest_first(Namespace::Files));
        changes = pruning.run(&oldest_first, &needed, now_micros());
    }
    let renewals = changes.renew.into_iter().filter_map(|key| journal.with_source_state(|memory| memory.renewal(key)));
    changes
        .forget
        .into_iter()
        .map(StateUpdate::forget)
        .chain(renewals)
        .chain(is_due.then(|| StateUpdate::set(pruning_key, &pruning)))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::sync::Arc;

    use futures::executor::block_on;
    use indicatif::ProgressBar;

    use super::super::{Survey, history};
    use super::*;
    use crate::config::{ByteSize, CoreConfig, Layers, Section, StreamConfig};
    use crate::decode::RowDecoder;
    use crate::journal::{Cursor, Entry, Recovered};
    use crate::support::budget::Budget;
    use crate::support::health::Health;

    fn keys(count: usize) -> Vec<StateKey> {
        (0..count).map(|number| Namespace::Files.key(&[&number.to_le_bytes()])).collect()
    }

    #[test]
    fn only_the_oldest_keys_that_no_file_needs_are_forgotten() {
        let all = keys(140_000 + 20_000 + SPARE_KEYS + 10);
        let needed = all[..140_000].iter().copied().collect();
        assert_eq!(Pruning::default().run(&all, &needed, 0).forget, all[140_000..140_010]);
    }

    #[test]
    fn files_that_vanish_together_are_remembered_for_a_month_and_then_bounded() {
        let all = keys(150_000);
        let mut pruning = Pruning::default();
        assert_eq!(pruning.run(&all, &all.iter().copied().collect(), 0), Changes::default());
        assert!(!pruning.is_due(all.len() + 3, 1));
        assert_eq!(pruning.run(&all, &HashSet::new(), 29 * MICROS_PER_DAY), Changes::default());
        assert!(pruning.is_due(all.len(), 31 * MICROS_PER_DAY));
        assert_eq!(pruning.run(&all, &HashSet::new(), 31 * MICROS_PER_DAY).forget, all[..all.len() - SPARE_KEYS]);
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
        let (journal, writer) = Journal::open(
            dir.path(),
            &Cursor::default(),
            Recovered::default(),
            budget,
            Health::new("journal", &crate::support::clock::Clock::system()),
            &crate::support::clock::Clock::system(),
        )
        .unwrap();
        let remember = |state_updates: Vec<StateUpdate>| {
            let mut entry = Entry::new(&"test".into(), &crate::support::clock::Clock::system());
            for memo in state_updates {
                entry.update_state(memo);
            }
            block_on(journal.append(|_| entry).durable()).unwrap();
        };

        let path = dir.path().join("a.json");
        fs::write(&path, r#"{"n": 1}"#).unwrap();
        let input = Input::new(&path).unwrap();
        let survey = Survey::of(&input, &RowDecoder::new(&config.streams["s"]), &ProgressBar::hidden()).unwrap();
        let seen = Seen { stamp: input.stamp, survey, skip: 0 };
        remember(vec![
            StateUpdate::set(path_key("s", &input).unwrap(), &seen),
            StateUpdate::set(content_key("s", &seen.survey), &1_u64),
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
            assert!(journal.with_source_state(|memory| memory.count(Namespace::Files)) <= SPARE_KEYS + 2);
        }
        journal.close();
        writer.join().unwrap();
    }
}
