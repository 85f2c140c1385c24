//! A disk that keeps only what it must.
//!
//! The code under test works on a real folder. Its syncs come here instead, and note what is durable.
//! A power cut rebuilds the folder from that, with a random part of everything since.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::faults::{self, Sabotage};
use crate::support::disk::hook::DiskHook;

/// Smaller than any real sector, so that small writes tear too.
const SECTOR_BYTES: usize = 64;

struct Inode {
    /// The open file keeps the content readable, and keeps the inode's number from being used again.
    file: File,
    durable: Vec<u8>,
    /// A sync failed for these bytes. As on Linux, a later one does not write them.
    dropped: Option<Range<usize>>,
}

/// A folder's entries by name. Each is a file's inode, or `None` for a folder.
type Listing = BTreeMap<OsString, Option<u64>>;

pub struct SimulatedDisk {
    root: PathBuf,
    inodes: HashMap<u64, Inode>,
    folders: HashMap<PathBuf, Listing>,
}

impl Inode {
    fn content(&self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.file.metadata()?.len() as usize];
        self.file.read_exact_at(&mut bytes, 0).map(|()| bytes)
    }

    fn after_power_cut(&self, rng: &mut Rng) -> io::Result<Vec<u8>> {
        let old = &self.durable;
        let mut new = self.content()?;
        match rng.u8(..4) {
            0 => return Ok(old.clone()),
            1 => return Ok(new),
            2 => new.resize(rng.usize(old.len().min(new.len())..=old.len().max(new.len())), 0),
            _ => {}
        }
        for sector in (0..new.len()).step_by(SECTOR_BYTES).filter(|_| rng.u8(..4) == 0) {
            for (offset, byte) in new.iter_mut().enumerate().skip(sector).take(SECTOR_BYTES) {
                *byte = old.get(offset).copied().unwrap_or(0);
            }
        }
        Ok(new)
    }
}

impl SimulatedDisk {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), inodes: HashMap::new(), folders: HashMap::new() }
    }

    fn inode(&mut self, path: &Path) -> io::Result<(u64, &mut Inode)> {
        let file = File::open(path)?;
        let number = file.metadata()?.ino();
        Ok((number, self.inodes.entry(number).or_insert(Inode { file, durable: Vec::new(), dropped: None })))
    }

    fn list(&mut self, dir: &Path) -> io::Result<Listing> {
        let entries = fs::read_dir(dir)?.map(|entry| {
            let entry = entry?;
            let inode = if entry.file_type()?.is_dir() { None } else { Some(self.inode(&entry.path())?.0) };
            Ok((entry.file_name(), inode))
        });
        entries.collect()
    }

    fn sync_folder(&mut self, dir: &Path, fails: bool) -> io::Result<()> {
        if !fails {
            let listing = self.list(dir)?;
            self.folders.insert(dir.to_owned(), listing);
        }
        Ok(())
    }

    fn sync_file(&mut self, path: &Path, fails: bool) -> io::Result<()> {
        let (_, inode) = self.inode(path)?;
        let mut content = inode.content()?;
        if fails {
            inode.dropped = Some(inode.durable.len().min(content.len())..content.len());
            return Ok(());
        }
        if let Some(dropped) = inode.dropped.clone().and_then(|range| content.get_mut(range)) {
            dropped.fill(0);
        }
        inode.durable = content;
        Ok(())
    }

    /// Each change to a folder survives or not by itself.
    fn survivors(&mut self, dir: &Path, rng: &mut Rng, all: &mut Vec<(PathBuf, Option<Vec<u8>>)>) -> io::Result<()> {
        let old = self.folders.remove(dir).unwrap_or_default();
        let new = self.list(dir)?;
        for name in old.keys().chain(new.keys().filter(|name| !old.contains_key(*name))) {
            // A draft's name is random, and must not change what the seed draws.
            let listing = if name.as_encoded_bytes().starts_with(b".") || rng.bool() { &old } else { &new };
            match listing.get(name) {
                Some(Some(inode)) => all.push((dir.join(name), Some(self.inodes[inode].after_power_cut(rng)?))),
                Some(None) => {
                    all.push((dir.join(name), None));
                    self.survivors(&dir.join(name), rng, all)?;
                }
                None => {}
            }
        }
        Ok(())
    }

    pub fn cut_power(&mut self, rng: &mut Rng) -> io::Result<()> {
        let root = self.root.clone();
        let mut all = Vec::new();
        self.survivors(&root, rng, &mut all)?;
        *self = Self::new(&root);
        fs::remove_dir_all(&root)?;
        all.insert(0, (root, None));
        for (path, content) in &all {
            let Some(content) = content else {
                fs::create_dir(path)?;
                continue;
            };
            faults::trace(format_args!("the power cut leaves {} bytes of {}", content.len(), path.display()));
            fs::write(path, content)?;
            self.inode(path)?.1.durable.clone_from(content);
        }
        for (dir, _) in all.into_iter().filter(|(_, content)| content.is_none()) {
            let listing = self.list(&dir)?;
            self.folders.insert(dir, listing);
        }
        Ok(())
    }
}

/// Sends the syncs of the code under test to the simulation's disk.
pub struct Hook;

impl DiskHook for Hook {
    fn sync(&self, path: &Path) -> io::Result<()> {
        if faults::with(|world| path.starts_with(&world.disk.root)) != Some(true) {
            return Ok(());
        }
        faults::step();
        let fails = faults::fails();
        let is_folder = path.is_dir();
        faults::trace(format_args!("sync {}, fails: {fails}", path.display()));
        let is_taken_out = faults::is_sabotaged(|sabotage| match sabotage {
            Sabotage::FileSync(name) => !is_folder && path.parent().is_some_and(|dir| dir.ends_with(name)),
            Sabotage::FolderSync(name) => is_folder && path.ends_with(name),
            Sabotage::Txn => false,
        });
        if !is_taken_out {
            let synced = faults::with(|world| {
                if is_folder { world.disk.sync_folder(path, fails) } else { world.disk.sync_file(path, fails) }
            });
            synced.transpose()?;
        }
        if fails { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    }

    /// Bytes that a failed sync dropped are written for real if they are written again.
    fn before_rewrite(&self, path: &Path) {
        faults::with(|world| world.disk.inode(path).map(|(_, inode)| inode.dropped = None));
    }

    fn before_remove(&self) {
        faults::step();
    }
}
