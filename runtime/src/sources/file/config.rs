//! The keys of `kind = "files"`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use indexmap::IndexMap;
use serde::Deserialize;

use super::routes::{Route, Routes};
use crate::config::{At, ConfigError, Period, Registration, Section};
use crate::sources::{Intake, Source, SourceConfig};

/// Inside each route's folder, unless `move_to` says otherwise.
const DEFAULT_MOVE_TO: &str = "done";

/// What becomes of a file once its events are durable.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum After {
    #[default]
    Keep,
    Move,
    Delete,
}

pub const REGISTRATION: Registration<dyn SourceConfig> =
    Registration::new("files", |section| Ok(Box::new(InboxConfig::read(section)?)));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    routes: IndexMap<At<String>, At<String>>,
    settle: Option<Period>,
    #[serde(default)]
    after: After,
    move_to: Option<At<String>>,
}

#[derive(Clone)]
pub struct InboxConfig {
    pub(super) routes: Routes,
    /// For how long a file must stay the same.
    pub(super) settle: Duration,
    pub(super) after: After,
}

/// Absolute, and without links if the folder exists.
fn real(folder: &Path) -> PathBuf {
    folder.canonicalize().or_else(|_| std::path::absolute(folder)).unwrap_or_else(|_| folder.to_owned())
}

impl InboxConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: Keys = section.read()?;
        let files = section.files;
        let move_to = keys.move_to.filter(|folder| !folder.get_ref().is_empty());
        if let Some(folder) = move_to.as_ref().filter(|_| keys.after != After::Move) {
            return Err(files.error(folder, "move_to needs after = \"move\""));
        }
        let mut routes = Vec::new();
        for (pattern, stream) in &keys.routes {
            if section.stream(stream)?.decoder.is_some() {
                return Err(files.error(stream, "this stream has a decoder, which takes messages and not files"));
            }
            let mut route = Route::read(files, pattern, stream.get_ref())?;
            if keys.after == After::Move {
                route.move_to = Some(move_to.as_ref().map_or(route.folder.join(DEFAULT_MOVE_TO), |it| files.path(it)));
            }
            routes.push(route);
        }
        if routes.is_empty() {
            return Err(section.error("the source needs routes, such as { \"inbox/*.csv\" = \"counts\" }"));
        }
        for destination in routes.iter().filter_map(|route| route.move_to.as_ref()) {
            let is_inside = |route: &&Route| {
                route.folder.starts_with(destination) || real(&route.folder).starts_with(real(destination))
            };
            if let Some(route) = routes.iter().find(is_inside) {
                return Err(section.error(format!(
                    "loaded files are moved to {}, so nothing in {} would be loaded; set move_to to another folder",
                    destination.display(),
                    route.folder.display()
                )));
            }
        }
        Ok(Self {
            routes: Routes::new(routes),
            settle: keys.settle.map_or(Duration::from_secs(2), |period| period.0),
            after: keys.after,
        })
    }
}

impl SourceConfig for InboxConfig {
    fn streams(&self) -> Vec<&str> {
        self.routes.iter().map(|route| route.stream.as_str()).collect()
    }

    fn open(&self, name: &str, intake: &Intake) -> anyhow::Result<Option<Source>> {
        Ok(Some(self.start(name, intake)))
    }
}

impl std::fmt::Display for InboxConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let after = match self.after {
            After::Keep => "",
            After::Move => ", moved once loaded",
            After::Delete => ", deleted once loaded",
        };
        write!(f, "files {}{after}", self.routes)
    }
}
