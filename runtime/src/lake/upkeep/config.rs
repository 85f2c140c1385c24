//! `compact`, `keep` and `history` under `[lake]`.

use std::collections::BTreeMap;
use std::time::Duration;

use indexmap::IndexMap;

use crate::config::{At, ConfigError, Period, Section};
use crate::model::table::TableName;

const LAYERS: [&str; 5] = ["bronze", "silver", "rejects", "gold", "alerts"];

#[derive(Clone)]
pub struct UpkeepConfig {
    pub compact: bool,
    pub keep: Keep,
    /// In whole seconds. Without it, a table keeps its own setting.
    pub history: Option<Duration>,
    /// A table gets a Delta checkpoint and a turn of upkeep after this many.
    pub every_commits: u64,
    /// For a merge in a partition that still gets rows.
    pub fewest_files: usize,
}

impl UpkeepConfig {
    pub fn history_of_new_table(&self) -> Duration {
        self.history.unwrap_or(Duration::from_secs(6 * 3600))
    }
}

/// By layer or by table.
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

    pub fn of(&self, table: &TableName) -> Option<Duration> {
        let name = table.to_string();
        self.0.get(&name).or_else(|| self.0.get(name.split('/').next()?)).copied()
    }
}
