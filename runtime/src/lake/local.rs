//! A folder as an object store whose writes survive a power cut.
//!
//! `object_store`'s own `LocalFileSystem` never syncs, and can leave an empty Delta commit behind. It serves the reads.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMode,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use parking_lot::Mutex;

use crate::support::disk::{self, IfExists};

/// When this many folders are known to be durable, they are forgotten, and each is synced again at its next use.
const MAX_DURABLE_FOLDERS: usize = 4096;

#[derive(Debug)]
pub struct SyncedFolder {
    file_system: LocalFileSystem,
    writer: Arc<DurableWriter>,
}

impl SyncedFolder {
    pub fn new(root: PathBuf) -> Self {
        // With automatic cleanup, the folder of a date is removed with its last file.
        let file_system = LocalFileSystem::new().with_automatic_cleanup(true);
        let writer = DurableWriter { root, has_seen_root: false.into(), durable_folders: Mutex::default() };
        Self { file_system, writer: Arc::new(writer) }
    }
}

/// Writes files whole, and syncs them and their folders.
#[derive(Debug)]
struct DurableWriter {
    /// The lake's folder.
    root: PathBuf,
    has_seen_root: AtomicBool,
    /// The folders that have been synced, along with each folder above them.
    durable_folders: Mutex<HashSet<PathBuf>>,
}

impl DurableWriter {
    async fn write(self: Arc<Self>, path: PathBuf, parts: Vec<Bytes>, if_exists: IfExists) -> Result<PutResult> {
        tokio::task::spawn_blocking(move || self.write_blocking(&path, parts, if_exists)).await??;
        Ok(PutResult { e_tag: None, version: None })
    }

    fn write_blocking(&self, path: &std::path::Path, parts: Vec<Bytes>, if_exists: IfExists) -> Result<()> {
        let cannot_write = |error: std::io::Error| Error::Generic {
            store: "folder",
            source: format!("cannot write {}: {error}", path.display()).into(),
        };
        if let Some(folder) = path.parent() {
            self.create_folder(folder).map_err(cannot_write)?;
        }
        match disk::write_whole(path, parts, if_exists) {
            Ok(()) => Ok(()),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                Err(Error::AlreadyExists { path: path.display().to_string(), source: error.into() })
            }
            Err(error) => Err(cannot_write(error)),
        }
    }

    /// Makes sure that a folder exists, and is durable. A lake that was moved away is not made again.
    fn create_folder(&self, folder: &std::path::Path) -> std::io::Result<()> {
        if folder.is_dir() && self.durable_folders.lock().contains(folder) {
            return Ok(());
        }
        self.durable_folders.lock().remove(folder);
        if self.has_seen_root.load(Relaxed) && !self.root.is_dir() {
            return Err(std::io::Error::new(ErrorKind::NotFound, "the lake's folder is missing"));
        }
        disk::create_dirs(folder)?;
        self.has_seen_root.store(true, Relaxed);
        let mut durable_folders = self.durable_folders.lock();
        if durable_folders.len() >= MAX_DURABLE_FOLDERS {
            durable_folders.clear();
        }
        durable_folders.insert(folder.to_owned());
        Ok(())
    }
}

fn unsupported(operation: &str) -> Error {
    Error::NotImplemented { operation: operation.into(), implementer: "SyncedFolder".into() }
}

impl std::fmt::Display for SyncedFolder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.file_system.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for SyncedFolder {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let if_exists = match options.mode {
            PutMode::Overwrite => IfExists::Replace,
            PutMode::Create => IfExists::Fail,
            PutMode::Update(_) => return Err(unsupported("a conditional update")),
        };
        let path = self.file_system.path_to_filesystem(location)?;
        self.writer.clone().write(path, payload.into_iter().collect(), if_exists).await
    }

    async fn put_multipart_opts(&self, location: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        let path = self.file_system.path_to_filesystem(location)?;
        Ok(Box::new(BufferedUpload { writer: self.writer.clone(), path, parts: Vec::new() }))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.file_system.get_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.file_system.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.file_system.list(prefix)
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        self.file_system.list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.file_system.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        Err(unsupported("a copy"))
    }
}

/// Gathers the parts of a file, and writes it whole at the end. Delta's kernel writes a large checkpoint in parts.
#[derive(Debug)]
struct BufferedUpload {
    writer: Arc<DurableWriter>,
    path: PathBuf,
    parts: Vec<Bytes>,
}

#[async_trait]
impl MultipartUpload for BufferedUpload {
    fn put_part(&mut self, part: PutPayload) -> UploadPart {
        self.parts.extend(part);
        Box::pin(async { Ok(()) })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let parts = std::mem::take(&mut self.parts);
        self.writer.clone().write(self.path.clone(), parts, IfExists::Replace).await
    }

    async fn abort(&mut self) -> Result<()> {
        self.parts.clear();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn put(store: &SyncedFolder, path: &std::path::Path, text: &'static str, mode: PutMode) -> Result<()> {
        store.put_opts(&Path::from_absolute_path(path)?, text.into(), mode.into()).await.map(drop)
    }

    #[tokio::test]
    async fn a_create_only_write_leaves_an_existing_file_as_it_is() {
        let dir = tempfile::tempdir().unwrap();
        let store = SyncedFolder::new(dir.path().to_owned());
        let file = dir.path().join("table/commit");
        put(&store, &file, "first", PutMode::Create).await.unwrap();
        assert!(matches!(put(&store, &file, "second", PutMode::Create).await, Err(Error::AlreadyExists { .. })));
        assert_eq!(std::fs::read_to_string(&file).unwrap(), "first");

        put(&store, &file, "third", PutMode::Overwrite).await.unwrap();
        assert_eq!(std::fs::read_to_string(&file).unwrap(), "third");
    }

    #[tokio::test]
    async fn a_lake_that_was_moved_away_is_not_made_again() {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path().join("lake");
        let store = SyncedFolder::new(root.clone());
        put(&store, &root.join("table/a"), "rows", PutMode::Overwrite).await.unwrap();
        std::fs::rename(&root, dir.path().join("moved")).unwrap();

        let error = put(&store, &root.join("table/b"), "rows", PutMode::Overwrite).await.unwrap_err();
        assert!(error.to_string().ends_with("the lake's folder is missing"), "{error}");
        assert!(!root.exists());
    }
}
