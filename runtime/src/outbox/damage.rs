//! Damage in the outbox costs what is damaged, which is kept in `outbox/damaged`, and stops nothing.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;

use super::container::{self, BlobList, Damaged};
use super::{Checkpoint, PipelineState, Progress, folder, source_state_log};
use crate::support::disk::{self, IfExists};

#[derive(Serialize)]
pub struct Damage {
    pub path: PathBuf,
    /// What is lost by it.
    pub cost: String,
}

impl std::fmt::Display for Damage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} is damaged: {}", self.path.display(), self.cost)
    }
}

/// `None` if the error is damage.
fn unless_damaged<T>(read: Result<T>) -> Result<Option<T>> {
    match read {
        Err(error) if error.is::<Damaged>() => Ok(None),
        other => other.map(Some),
    }
}

/// The damage to `state`, `progress` and `memory`.
pub fn in_records(data_dir: &Path) -> Result<Vec<Damage>> {
    let state = unless_damaged(PipelineState::load(data_dir))?.is_none();
    let progress = unless_damaged(Progress::load(data_dir))?.is_none();
    let costs = [
        (state, "state", "plugins, open windows and the counts in `status` start afresh, and sinks may get rows again"),
        (progress, "progress", "sinks may get rows again"),
        (
            source_state_log::is_damaged(&folder(data_dir).join("memory"))?,
            "memory",
            "some retries and files may be taken again",
        ),
    ];
    let found = costs.into_iter().filter(|(is_damaged, ..)| *is_damaged);
    Ok(found.map(|(_, name, cost)| Damage { path: folder(data_dir).join(name), cost: cost.into() }).collect())
}

/// A checkpoint without its damaged files, if anything is left of it, and the damage.
pub fn open_checked(path: &Path) -> Result<(Option<Checkpoint>, Option<Damage>)> {
    let damage =
        |cost: String| Some(Damage { path: path.to_owned(), cost: format!("{cost}; `edgehost audit` names them") });
    let Some(checkpoint) = unless_damaged(Checkpoint::open(path))? else {
        return Ok((None, damage("its rows are lost".into())));
    };
    let Some(mut checkpoint) = checkpoint else { return Ok((None, None)) };
    let (mut parts, mut losses) = (std::mem::take(&mut checkpoint.manifest.parts), Vec::new());
    for part in &mut parts {
        for file in std::mem::take(&mut part.files) {
            match unless_damaged(checkpoint.read(&file))? {
                Some(_) => part.files.push(file),
                None => losses.push(format!("{} rows of {}", file.rows, part.table)),
            }
        }
    }
    checkpoint.manifest.parts = parts;
    Ok((Some(checkpoint), if losses.is_empty() { None } else { damage(format!("{} are lost", losses.join(", "))) }))
}

impl Damage {
    fn start_afresh(&self) -> Result<()> {
        let dir = self.path.parent().context("it is in no folder")?;
        if self.path.ends_with("memory") {
            source_state_log::rewrite(&self.path)?;
        } else if self.path.ends_with("state") {
            // Every checkpoint counts as sealed, since the journal behind it may be gone.
            let last = super::checkpoints(dir.parent().unwrap_or(dir)).list()?.pop();
            PipelineState { checkpoint: last.unwrap_or(0), ..PipelineState::default() }.save(dir)?;
        } else {
            std::fs::remove_file(&self.path)?;
        }
        Ok(())
    }

    /// Keeps a copy of the file, and puts `rest` in its place.
    pub fn set_aside(&self, rest: Option<&Checkpoint>) -> Result<()> {
        let kept = self.path.with_file_name("damaged");
        let mend = || {
            disk::create_dirs(&kept)?;
            let copy = kept.join(self.path.file_name().unwrap_or_default());
            disk::write_whole(&copy, [disk::read_past_bad_sectors(&self.path)?], IfExists::Replace)?;
            let Some(rest) = rest else { return self.start_afresh() };
            let (mut manifest, mut blobs) = (rest.manifest.clone(), BlobList::default());
            for file in manifest.parts.iter_mut().flat_map(|part| &mut part.files) {
                file.blob = blobs.add(rest.read(file)?);
            }
            anyhow::Ok(container::write(&self.path, &manifest, &blobs.parts).map(drop)?)
        };
        mend().with_context(|| format!("{self}, and it cannot be set aside"))
    }
}
