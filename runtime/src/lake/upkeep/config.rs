//! The settings of upkeep, from the keys `compact`, `keep` and `history` under `[lake]`.

use std::collections::BTreeMap;
use std::time::Duration;

use indexmap::IndexMap;

use crate::config::schema::TABLE_PATTERN;
use crate::config::{At, ConfigError, Period, Section};
use crate::model::table::TableName;

/// The kinds of table. A layer is the part of a table's name before the slash.
const LAYERS: [&str; 5] = ["bronze", "silver", "rejects", "gold", "alerts"];
const DEFAULT_HISTORY: Duration = Duration::from_secs(6 * 3600);

#[derive(Clone)]
pub struct UpkeepConfig {
    pub compact: bool,
    pub keep: Keep,
    /// How long replaced files and old commits stay, in whole seconds. If it is `None`, a table keeps its own setting.
    pub history: Option<Duration>,
    /// A table gets a Delta checkpoint and a turn of upkeep after this many commits.
    pub every_commits: u64,
    /// The fewest files that are worth a merge in a partition that still gets rows.
    pub min_files_to_merge: usize,
}

impl UpkeepConfig {
    pub fn history_of_new_table(&self) -> Duration {
        self.history.unwrap_or(DEFAULT_HISTORY)
    }
}

/// How long rows are kept, by the name of a layer or of a table.
#[derive(Clone, Default)]
pub struct Keep(BTreeMap<String, Duration>);

impl Keep {
    pub fn read(section: &Section<'_>, written: &IndexMap<At<String>, Period>) -> Result<Self, ConfigError> {
        for name in written.keys().filter(|name| !LAYERS.contains(&name.get_ref().as_str())) {
            section.core.find_table(name.get_ref()).map_err(|why| {
                section.files.error(name, format!("keep takes {} or a table: {why}", LAYERS.join(", ")))
            })?;
        }
        Ok(Self(written.iter().map(|(name, period)| (name.get_ref().clone(), period.0)).collect()))
    }

    /// The schema's pattern for a key of `keep`.
    pub fn key_pattern() -> String {
        format!("^({})$|{TABLE_PATTERN}", LAYERS.join("|"))
    }

    /// How long a table keeps its rows: by its own setting, or else by its layer's. `None` is for ever.
    pub fn of(&self, table: &TableName) -> Option<Duration> {
        let name = table.to_string();
        let layer = name.split_once('/').map_or(name.as_str(), |(layer, _)| layer);
        self.0.get(&name).or(self.0.get(layer)).copied()
    }
}
