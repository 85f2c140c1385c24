//! A folder as an object store whose writes survive a power cut. The stock one never syncs, and can
//! leave an empty Delta commit behind.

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

#[derive(Debug)]
pub struct SyncedFolder(LocalFileSystem, Arc<Folders>);

const FOLDERS_REMEMBERED: usize = 4096;

#[derive(Debug)]
struct Folders {
    /// The lake's own.
    root: PathBuf,
    has_seen_root: AtomicBool,
    /// Those that are known to be durable.
    settled: Mutex<HashSet<PathBuf>>,
}

impl SyncedFolder {
    /// The folder of a date goes with its last file.
    pub fn new(root: PathBuf) -> Self {
        let folders = Folders { root, has_seen_root: false.into(), settled: Mutex::default() };
        Self(LocalFileSystem::new().with_automatic_cleanup(true), folders.into())
    }
}

impl Folders {
    /// Makes a folder if need be, and durably. A lake that was moved away is not made again.
    fn settle(&self, folder: &std::path::Path) -> std::io::Result<()> {
        if folder.is_dir() && self.settled.lock().contains(folder) {
            return Ok(());
        }
        self.settled.lock().remove(folder);
        if self.has_seen_root.load(Relaxed) && !self.root.is_dir() {
            return Err(std::io::Error::new(ErrorKind::NotFound, "the lake's folder is missing"));
        }
        disk::create_dirs(folder)?;
        self.has_seen_root.store(true, Relaxed);
        let mut settled = self.settled.lock();
        if settled.len() >= FOLDERS_REMEMBERED {
            settled.clear();
        }
        settled.insert(folder.to_owned());
        Ok(())
    }
}

async fn write(folders: Arc<Folders>, path: PathBuf, parts: Vec<Bytes>, if_exists: IfExists) -> Result<PutResult> {
    let write = move || {
        let written = path.parent().map_or(Ok(()), |folder| folders.settle(folder)).map_err(|error| (false, error));
        let written = written.and_then(|()| {
            disk::write_whole(&path, parts, if_exists)
                .map_err(|error| (error.kind() == ErrorKind::AlreadyExists, error))
        });
        written.map_err(|(exists, error)| match exists {
            true => Error::AlreadyExists { path: path.display().to_string(), source: error.into() },
            false => {
                Error::Generic { store: "folder", source: format!("cannot write {}: {error}", path.display()).into() }
            }
        })
    };
    tokio::task::spawn_blocking(write).await?.map(|()| PutResult { e_tag: None, version: None })
}

fn unsupported(operation: &str) -> Error {
    Error::NotImplemented { operation: operation.into(), implementer: "SyncedFolder".into() }
}

impl std::fmt::Display for SyncedFolder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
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
        write(self.1.clone(), self.0.path_to_filesystem(location)?, payload.into_iter().collect(), if_exists).await
    }

    async fn put_multipart_opts(&self, location: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Ok(Box::new(Upload { folders: self.1.clone(), path: self.0.path_to_filesystem(location)?, parts: Vec::new() }))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.0.get_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list(prefix)
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.0.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        Err(unsupported("a copy"))
    }
}

/// The Delta library writes a large log checkpoint in parts.
#[derive(Debug)]
struct Upload {
    folders: Arc<Folders>,
    path: PathBuf,
    parts: Vec<Bytes>,
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, part: PutPayload) -> UploadPart {
        self.parts.extend(part);
        Box::pin(async { Ok(()) })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        write(self.folders.clone(), self.path.clone(), std::mem::take(&mut self.parts), IfExists::Replace).await
    }

    async fn abort(&mut self) -> Result<()> {
        self.parts.clear();
        Ok(())
    }
}
