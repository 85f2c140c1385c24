//! Finds out from a file's metadata that a plugin, or a file that it reads, has changed.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::config::{At, StepConfig};
use crate::gateway::Config;

/// The metadata that changes whenever a file is written or replaced.
#[derive(Clone, PartialEq)]
pub struct FileVersion {
    inode: u64,
    size_bytes: u64,
    ctime_seconds: i64,
    ctime_nanos: i64,
}

impl FileVersion {
    fn of(path: &Path) -> Option<Self> {
        let metadata = std::fs::metadata(path).ok()?;
        Some(Self {
            inode: metadata.ino(),
            size_bytes: metadata.size(),
            ctime_seconds: metadata.ctime(),
            ctime_nanos: metadata.ctime_nsec(),
        })
    }
}

/// By the name of a stream or window, the version of each file that its plugins use. A missing file has `None`.
pub type PluginFileVersions = BTreeMap<String, Vec<Option<FileVersion>>>;

pub fn plugin_file_versions(config: &Config) -> PluginFileVersions {
    let mut versions = PluginFileVersions::new();
    for (name, stream) in &config.streams {
        versions.insert(name.clone(), versions_of_steps(config, stream.plugins()));
    }
    for (name, window) in &config.windows {
        versions.insert(name.clone(), versions_of_steps(config, window.steps.iter()));
    }
    versions
}

fn versions_of_steps<'a>(config: &Config, steps: impl Iterator<Item = &'a At<StepConfig>>) -> Vec<Option<FileVersion>> {
    let paths = steps.flat_map(|step| step.get_ref().paths());
    paths.map(|path| FileVersion::of(&config.files.path(path))).collect()
}

/// The streams and windows whose files differ from those last tried. One whose files have changed since the last
/// poll is left for later, since they may be half written.
pub fn ready_to_try<'a>(
    tried: &PluginFileVersions,
    at_last_poll: &PluginFileVersions,
    now: &'a PluginFileVersions,
) -> Vec<&'a String> {
    let mut ready = Vec::new();
    for (name, versions) in now {
        let is_stable = at_last_poll.get(name) == Some(versions);
        let was_tried = tried.get(name) == Some(versions);
        if is_stable && !was_tried {
            ready.push(name);
        }
    }
    ready
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_file_is_tried_once_and_only_when_it_has_stopped_changing() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("plugin.wasm");
        let poll = || PluginFileVersions::from([("a".to_owned(), vec![FileVersion::of(&path)])]);
        let missing = poll();
        std::fs::write(&path, "half").unwrap();
        let half_written = poll();
        std::fs::write(&path, "half and the rest").unwrap();
        let whole = poll();

        assert!(ready_to_try(&missing, &missing, &half_written).is_empty());
        assert!(ready_to_try(&missing, &half_written, &whole).is_empty());
        assert_eq!(ready_to_try(&missing, &whole, &poll()), ["a"]);
        assert!(ready_to_try(&whole, &whole, &poll()).is_empty());
        // A file that is removed has changed too.
        assert_eq!(ready_to_try(&whole, &missing, &missing), ["a"]);
    }
}
