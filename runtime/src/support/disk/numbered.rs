//! Files that are named by a number, such as segments and checkpoints.

use std::path::PathBuf;
use std::{fs, io};

use super::if_present;

/// A folder's files that are named by a number and an extension.
#[derive(Clone)]
pub struct Numbered {
    pub dir: PathBuf,
    pub extension: &'static str,
}

impl Numbered {
    pub fn path(&self, number: u64) -> PathBuf {
        self.dir.join(format!("{number:012}.{}", self.extension))
    }

    /// The files' numbers, in ascending order.
    pub fn list(&self) -> io::Result<Vec<u64>> {
        let mut numbers = Vec::new();
        for entry in if_present(fs::read_dir(&self.dir))?.into_iter().flatten() {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == self.extension) {
                numbers.extend(path.file_stem().and_then(|stem| stem.to_str()?.parse::<u64>().ok()));
            }
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub fn size_bytes(&self) -> io::Result<u64> {
        let mut size_bytes = 0;
        for number in self.list()? {
            if let Some(metadata) = if_present(fs::metadata(self.path(number)))? {
                size_bytes += metadata.len();
            }
        }
        Ok(size_bytes)
    }

    /// Removes a file if it exists, and returns how many bytes that freed.
    pub fn remove(&self, number: u64) -> io::Result<u64> {
        #[cfg(test)]
        super::hook::with(|hook| hook.before_remove());
        let path = self.path(number);
        let Some(metadata) = if_present(fs::metadata(&path))? else { return Ok(0) };
        fs::remove_file(path).map(|()| metadata.len())
    }
}
