//! The keys of `kind = "files"`.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::routes::{Route, Routes};
use crate::config::{At, ConfigError, Period, Registration, Section};
use crate::sources::{Intake, Source, SourceConfig};

/// Without `move_to`, files are moved to a folder of this name inside each route's folder.
const DEFAULT_MOVE_TO: &str = "done";

/// What becomes of a file once its events are durable.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum After {
    #[default]
    Keep,
    Move,
    Delete,
}

pub const REGISTRATION: Registration<dyn SourceConfig> =
    Registration::new::<InboxKeys>("files", |section| Ok(Box::new(InboxConfig::read(section)?)));

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "Files source")]
struct InboxKeys {
    /// Maps each file pattern, such as `inbox/*.csv`, to the stream that gets the events of the matching files.
    routes: IndexMap<At<String>, At<String>>,
    /// How long a file must stay unchanged before it is loaded.
    #[serde(default = "Period::seconds::<2>")]
    settle: Period,
    /// What happens to a file once its events are on the gateway's disk: `keep`, `move` or `delete`.
    #[serde(default)]
    after: After,
    /// The folder that `after = "move"` puts files in. Default: `done`, in each pattern's folder.
    move_to: Option<At<String>>,
}

#[derive(Clone)]
pub struct InboxConfig {
    pub(super) routes: Routes,
    /// How long a file must stay unchanged before it is loaded.
    pub(super) settle: Duration,
    pub(super) after: After,
}

/// A folder's absolute path. If the folder exists, the links in the path are resolved too.
fn real_path(folder: &Path) -> PathBuf {
    folder.canonicalize().or_else(|_| std::path::absolute(folder)).unwrap_or_else(|_| folder.to_owned())
}

impl InboxConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: InboxKeys = section.read()?;
        let files = section.files;
        let move_to = keys.move_to.filter(|folder| !folder.get_ref().is_empty());
        if let Some(folder) = &move_to
            && keys.after != After::Move
        {
            return Err(files.error(folder, "move_to needs after = \"move\""));
        }
        let mut routes = Vec::new();
        for (pattern, stream) in &keys.routes {
            if section.stream(stream)?.decoder.is_some() {
                return Err(files.error(stream, "this stream has a decoder, which takes messages and not files"));
            }
            let mut route = Route::read(files, pattern, stream.get_ref())?;
            if keys.after == After::Move {
                route.move_to = Some(match &move_to {
                    Some(folder) => files.path(folder),
                    None => route.folder.join(DEFAULT_MOVE_TO),
                });
            }
            routes.push(route);
        }
        if routes.is_empty() {
            return Err(section.error("the source needs routes, such as { \"inbox/*.csv\" = \"counts\" }"));
        }
        check_destinations(&routes).map_err(|why| section.error(why))?;
        Ok(Self { routes: Routes::new(routes), settle: keys.settle.0, after: keys.after })
    }
}

/// Refuses a route whose folder lies where loaded files are moved to, because nothing is loaded from there.
fn check_destinations(routes: &[Route]) -> Result<(), String> {
    for destination in routes.iter().filter_map(|route| route.move_to.as_ref()) {
        for route in routes {
            if route.folder.starts_with(destination) || real_path(&route.folder).starts_with(real_path(destination)) {
                return Err(format!(
                    "loaded files are moved to {}, so nothing in {} would be loaded; set move_to to another folder",
                    destination.display(),
                    route.folder.display()
                ));
            }
        }
    }
    Ok(())
}

impl SourceConfig for InboxConfig {
    fn streams(&self) -> Vec<&str> {
        self.routes.iter().map(|route| route.stream.as_str()).collect()
    }

    fn open(&self, name: &str, intake: &Intake) -> anyhow::Result<Option<Source>> {
        Ok(Some(self.start(name, intake)))
    }
}

impl fmt::Display for InboxConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let after = match self.after {
            After::Keep => "",
            After::Move => ", moved once loaded",
            After::Delete => ", deleted once loaded",
        };
        write!(f, "files {}{after}", self.routes)
    }
}
