//! Finds damage in the outbox and sets it aside.
//!
//! Damage costs only what is damaged, and stops nothing. A copy of each damaged file is kept in `outbox/damaged`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;

use super::container::{self, BlobList, Damaged};
use super::{
    Checkpoint, PIPELINE_STATE_FILE, PROGRESS_FILE, PipelineState, Progress, SOURCE_STATE_FILE, folder,
    source_state_log,
};
use crate::support::disk::{self, IfExists};

/// A damaged file of the outbox.
#[derive(Serialize)]
pub struct Damage {
    pub path: PathBuf,
    /// Tells the operator what the damage has cost.
    pub cost: String,
    #[serde(skip)]
    kind: FileKind,
}

enum FileKind {
    Checkpoint,
    PipelineState,
    Progress,
    SourceState,
}

impl std::fmt::Display for Damage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} is damaged: {}", self.path.display(), self.cost)
    }
}

/// Whether a read failed because its file is damaged. Any other error is passed on.
fn found_damage<T>(read: Result<T>) -> Result<bool> {
    match read {
        Ok(_) => Ok(false),
        Err(error) if error.is::<Damaged>() => Ok(true),
        Err(error) => Err(error),
    }
}

/// Finds the damage in the outbox's files other than checkpoints: `state`, `progress` and `memory`.
pub fn in_state_files(data_dir: &Path) -> Result<Vec<Damage>> {
    let folder = folder(data_dir);
    let mut found = Vec::new();
    if found_damage(PipelineState::load(data_dir))? {
        found.push(Damage {
            path: folder.join(PIPELINE_STATE_FILE),
            cost: "plugins, open windows and the counts in `status` start afresh, and sinks may get rows again".into(),
            kind: FileKind::PipelineState,
        });
    }
    if found_damage(Progress::load(data_dir))? {
        found.push(Damage {
            path: folder.join(PROGRESS_FILE),
            cost: "sinks may get rows again".into(),
            kind: FileKind::Progress,
        });
    }
    if source_state_log::is_damaged(&folder.join(SOURCE_STATE_FILE))? {
        found.push(Damage {
            path: folder.join(SOURCE_STATE_FILE),
            cost: "some retries and files may be taken again".into(),
            kind: FileKind::SourceState,
        });
    }
    Ok(found)
}

/// Opens a checkpoint and verifies each of its Parquet files.
///
/// Returns the checkpoint without its damaged files, unless it is gone or its manifest is damaged. Also returns the
/// damage, if there is any.
pub fn open_checked(path: &Path) -> Result<(Option<Checkpoint>, Option<Damage>)> {
    let mut checkpoint = match Checkpoint::open(path) {
        Ok(Some(checkpoint)) => checkpoint,
        Ok(None) => return Ok((None, None)),
        Err(error) if error.is::<Damaged>() => return Ok((None, Some(Damage::in_checkpoint(path, "its rows")))),
        Err(error) => return Err(error),
    };
    let losses = drop_damaged_files(&mut checkpoint)?;
    let damage = if losses.is_empty() { None } else { Some(Damage::in_checkpoint(path, &losses.join(", "))) };
    Ok((Some(checkpoint), damage))
}

/// Takes the damaged files out of a checkpoint's manifest, and returns a description of each one's rows.
fn drop_damaged_files(checkpoint: &mut Checkpoint) -> Result<Vec<String>> {
    let mut parts = std::mem::take(&mut checkpoint.manifest.parts);
    let mut losses = Vec::new();
    for part in &mut parts {
        for file in std::mem::take(&mut part.files) {
            if found_damage(checkpoint.read(&file))? {
                losses.push(format!("{} rows of {}", file.rows, part.table));
            } else {
                part.files.push(file);
            }
        }
    }
    checkpoint.manifest.parts = parts;
    Ok(losses)
}

impl Damage {
    fn in_checkpoint(path: &Path, lost_rows: &str) -> Self {
        Self {
            path: path.to_owned(),
            cost: format!("{lost_rows} are lost; `edgehost audit` names them"),
            kind: FileKind::Checkpoint,
        }
    }

    /// Keeps a copy of the damaged file, and repairs the original.
    ///
    /// For a checkpoint, `readable` is what [`open_checked`] left of it.
    pub fn set_aside(&self, readable: Option<&Checkpoint>) -> Result<()> {
        let copy_and_repair = || {
            self.keep_copy()?;
            match readable {
                Some(checkpoint) => self.replace_with(checkpoint),
                None => self.reset(),
            }
        };
        copy_and_repair().with_context(|| format!("{self}, and it cannot be set aside"))
    }

    fn keep_copy(&self) -> Result<()> {
        let folder = self.path.with_file_name("damaged");
        disk::create_dirs(&folder)?;
        let copy = folder.join(self.path.file_name().unwrap_or_default());
        let bytes = disk::read_past_bad_sectors(&self.path)?;
        Ok(disk::write_whole(&copy, [bytes], IfExists::Replace)?)
    }

    /// Writes the checkpoint's file again, with only the Parquet files that its manifest still lists.
    fn replace_with(&self, checkpoint: &Checkpoint) -> Result<()> {
        let mut manifest = checkpoint.manifest.clone();
        let mut blobs = BlobList::default();
        for file in manifest.parts.iter_mut().flat_map(|part| &mut part.files) {
            file.blob = blobs.add(checkpoint.read(file)?);
        }
        container::write(&self.path, &manifest, &blobs.parts)?;
        Ok(())
    }

    /// Replaces or removes the file, so that the gateway can go on without the damaged contents.
    fn reset(&self) -> Result<()> {
        let folder = self.path.parent().context("it is in no folder")?;
        match self.kind {
            FileKind::SourceState => {
                source_state_log::rewrite(&self.path)?;
            }
            FileKind::PipelineState => {
                // Every checkpoint counts as sealed, since the journal behind it may be gone.
                let data_dir = folder.parent().unwrap_or(folder);
                let checkpoint = super::checkpoints(data_dir).list()?.pop().unwrap_or(0);
                PipelineState { checkpoint, ..PipelineState::default() }.save(folder)?;
            }
            FileKind::Checkpoint | FileKind::Progress => std::fs::remove_file(&self.path)?,
        }
        Ok(())
    }
}
