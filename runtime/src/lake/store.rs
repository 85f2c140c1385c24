//! The store that holds the lake's files, and requests to it. Each request has a timeout.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use delta_kernel::Engine;
use delta_kernel_default_engine::DefaultEngineBuilder;
use delta_kernel_default_engine::executor::tokio::TokioMultiThreadExecutor;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as S3Key};
use object_store::path::Path;
use object_store::{ClientOptions, Error, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, RetryConfig};
use url::Url;

use super::config::{LakeConfig, Location};
use super::local::SyncedFolder;
use super::log::LOG_FOLDER;
use super::upkeep::UpkeepConfig;
use crate::config::ConfigError;
use crate::model::table::TableName;
use crate::support::clock::Clock;
use crate::support::{describe, disk};

/// A file that is written only to read its modification time, which tells the store's clock.
const CLOCK_FILE: &str = "_edgehost/clock";
/// A file that is created twice, to see whether the store refuses the second time.
const PROBE_FILE: &str = "_edgehost/create-only-probe";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// The timeout for each next result of a listing or a deletion, which the store works through in large batches.
const BATCH_TIMEOUT: Duration = REQUEST_TIMEOUT.saturating_mul(4);
/// A transfer may take as long as it would on an uplink this slow.
const SLOWEST_BYTES_PER_SECOND: u64 = 8 << 10;

/// The settings of the S3 client, before the config's options are applied.
///
/// The lake's writer retries without end and reports each failure, so the client gives up quickly. The client's
/// own timeout is long, because [`Lake::put`] sets one by size.
pub fn s3_defaults() -> AmazonS3Builder {
    let client =
        ClientOptions::new().with_timeout(Duration::from_secs(3600)).with_connect_timeout(Duration::from_secs(10));
    let retry = RetryConfig { max_retries: 2, retry_timeout: REQUEST_TIMEOUT, ..RetryConfig::default() };
    AmazonS3Builder::new().with_client_options(client).with_retry(retry)
}

/// A handle to the lake. The paths that its methods take are relative to the lake's root.
#[derive(Clone)]
pub struct Lake {
    pub clock: Clock,
    store: Arc<dyn ObjectStore>,
    /// The lake's root. It ends in a slash.
    url: Url,
    /// What messages call the lake.
    name: String,
    /// The credentials that must not appear in messages.
    secrets: Vec<String>,
    /// Whether the store must be tested for honouring create-only writes before the first commit.
    must_probe: bool,
    /// Whether a lake or a table that is missing at start is made anew.
    pub(super) may_create: bool,
    /// With `single_writer`, the file that this machine's processes lock in order to commit one at a time.
    commit_lock: Option<PathBuf>,
    pub(super) upkeep: Arc<UpkeepConfig>,
}

pub(super) async fn with_timeout<T>(limit: Duration, request: impl Future<Output = T>) -> Result<T> {
    tokio::time::timeout(limit, request).await.ok().with_context(|| format!("no answer within {limit:?}"))
}

fn transfer_timeout(size_bytes: u64) -> Duration {
    REQUEST_TIMEOUT + Duration::from_secs(size_bytes / SLOWEST_BYTES_PER_SECOND)
}

/// Makes a path absolute and resolves its links and `..`, which a URL cannot hold.
///
/// Only a folder that exists can be resolved, so the rest of the path is appended as it is.
fn resolve_folder(path: &std::path::Path) -> Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let existing = path.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(&path);
    Ok(existing.canonicalize()?.join(path.strip_prefix(existing)?))
}

impl Lake {
    /// Opens the lake that the config names. This writes nothing, and sends no request.
    pub fn open(config: &LakeConfig, clock: &Clock) -> Result<Self> {
        match &config.location {
            Location::Folder(path) => {
                let path = resolve_folder(path)?;
                let url = Url::from_directory_path(&path).ok().with_context(|| format!("{config} cannot be a lake"))?;
                Ok(Self::on(Arc::new(SyncedFolder::new(path)), url, config, clock))
            }
            Location::S3(url, builder) => {
                let builder = builder.clone().map_err(ConfigError::new)?;
                let secret_keys = [S3Key::SecretAccessKey, S3Key::Token];
                let secrets = secret_keys.iter().filter_map(|key| builder.get_config_value(key)).collect();
                let store =
                    builder.build().map_err(|why| ConfigError::new(format!("the lake's options are wrong: {why}")))?;
                let commit_lock = config.commit_lock.clone();
                let must_probe = commit_lock.is_none();
                Ok(Self { secrets, must_probe, commit_lock, ..Self::on(Arc::new(store), url.clone(), config, clock) })
            }
        }
    }

    /// A lake on a store that is known to honour create-only writes.
    pub fn on(store: Arc<dyn ObjectStore>, url: Url, config: &LakeConfig, clock: &Clock) -> Self {
        Self {
            clock: clock.clone(),
            store,
            url,
            name: config.to_string(),
            secrets: Vec::new(),
            must_probe: false,
            may_create: config.may_create,
            commit_lock: None,
            upkeep: Arc::new(config.upkeep.clone()),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The URL tells lakes apart, however the config spells them.
    pub(super) fn url(&self) -> &str {
        self.url.as_str()
    }

    pub fn is_folder(&self) -> bool {
        self.url.scheme() == "file"
    }

    /// Describes an error without the lake's credentials, since S3 can echo a request's headers back.
    pub fn describe(&self, error: &anyhow::Error) -> String {
        let mut text = describe(error);
        for secret in &self.secrets {
            text = text.replace(secret, "<secret>");
        }
        text
    }

    /// Whether a table that has just reached `version` gets a Delta checkpoint and a pass of upkeep.
    pub(super) fn is_upkeep_due(&self, version: u64) -> bool {
        version > 0 && version.is_multiple_of(self.upkeep.every_commits)
    }

    pub(super) fn table_url(&self, table: &TableName) -> Result<Url> {
        Ok(self.url.join(&format!("{table}/"))?)
    }

    /// The engine that Delta's kernel reads and writes the lake with. Call this on a multi-threaded tokio runtime.
    pub(super) fn engine(&self) -> Arc<dyn Engine> {
        let executor = TokioMultiThreadExecutor::new(tokio::runtime::Handle::current());
        Arc::new(DefaultEngineBuilder::new(self.store.clone()).with_task_executor(Arc::new(executor)).build())
    }

    /// The store's path of a file in the lake. A `%` in `relative` is part of the name, and not an escape.
    pub(super) fn path(&self, relative: &str) -> Result<Path> {
        let root = Path::from_url_path(self.url.path())?;
        Ok(Path::parse(format!("{root}/{relative}"))?)
    }

    /// Writes a file. Returns false if the mode is `Create` and the file exists.
    ///
    /// After an error, the file may have been written all the same.
    pub(super) async fn put(&self, relative: &str, bytes: Bytes, mode: PutMode) -> Result<bool> {
        let is_create_only = mode == PutMode::Create;
        // A `single_writer` store ignores "create only". Upkeep and `replay` commit too, and could overwrite a commit
        // there. So the lock is held from the test for the file to the end of the write.
        let lock = if is_create_only { self.lock_commits().await? } else { None };
        if lock.is_some() && self.exists(relative).await? {
            return Ok(false);
        }
        let timeout = transfer_timeout(bytes.len() as u64);
        match with_timeout(timeout, self.store.put_opts(&self.path(relative)?, bytes.into(), mode.into())).await? {
            Ok(_) => Ok(true),
            Err(Error::AlreadyExists { .. }) if is_create_only => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Waits for the commit lock, if this lake has one. Dropping the file releases the lock.
    async fn lock_commits(&self) -> Result<Option<std::fs::File>> {
        let Some(path) = self.commit_lock.clone() else { return Ok(None) };
        Ok(Some(tokio::task::spawn_blocking(move || disk::wait_for_lock(&path)).await??))
    }

    pub(super) async fn get_if_present(&self, relative: &str) -> Result<Option<Bytes>> {
        match with_timeout(REQUEST_TIMEOUT, self.store.get(&self.path(relative)?)).await? {
            Ok(found) => Ok(Some(with_timeout(transfer_timeout(found.meta.size), found.bytes()).await??)),
            Err(Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    pub(super) async fn exists(&self, relative: &str) -> Result<bool> {
        match with_timeout(REQUEST_TIMEOUT, self.store.head(&self.path(relative)?)).await? {
            Ok(_) => Ok(true),
            Err(Error::NotFound { .. }) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Whether the store answers a request at all.
    pub(super) async fn is_reachable(&self) -> bool {
        self.exists(CLOCK_FILE).await.is_ok()
    }

    /// Lists the files under a folder, in any order. With `after`, it lists only those whose paths sort after it.
    pub(super) fn list(&self, folder: &str, after: Option<&str>) -> Result<BoxStream<'static, Result<ObjectMeta>>> {
        let folder = self.path(folder)?;
        let files = match after {
            Some(after) => self.store.list_with_offset(Some(&folder), &self.path(after)?),
            None => self.store.list(Some(&folder)),
        };
        let next_with_timeout = async |mut files: BoxStream<'static, object_store::Result<ObjectMeta>>| {
            let next = with_timeout(BATCH_TIMEOUT, files.try_next()).await??;
            anyhow::Ok(next.map(|file| (file, files)))
        };
        Ok(futures::stream::try_unfold(files, next_with_timeout).boxed())
    }

    /// Deletes files. A file that is already gone is no error.
    pub(super) async fn delete(&self, files: Vec<Path>) -> Result<()> {
        let mut results = self.store.delete_stream(futures::stream::iter(files).map(Ok).boxed());
        while let Some(result) = with_timeout(BATCH_TIMEOUT, results.next()).await? {
            match result {
                Ok(_) | Err(Error::NotFound { .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// The time by the store's clock, which stays right when a gateway's clock is wrong.
    pub(super) async fn now_millis(&self) -> Result<i64> {
        self.put(CLOCK_FILE, Bytes::from_static(b"now"), PutMode::Overwrite).await?;
        let file = with_timeout(REQUEST_TIMEOUT, self.store.head(&self.path(CLOCK_FILE)?)).await??;
        Ok(file.last_modified.timestamp_millis())
    }

    /// Syncs a local table's log, because a commit that a killed process left there may not be on the disk yet.
    pub(super) fn sync_log(&self, table: &TableName) -> Result<()> {
        let url = self.table_url(table)?;
        if self.is_folder()
            && let Ok(folder) = url.to_file_path()
        {
            disk::sync_dir(&folder.join(LOG_FOLDER))?;
        }
        Ok(())
    }

    /// Fails if the store ignores "create only". Some stores do so silently, and two writers then overwrite each other.
    pub(super) async fn check_create_only_writes(&self) -> Result<()> {
        if !self.must_probe {
            return Ok(());
        }
        let create = || self.put(PROBE_FILE, Bytes::from_static(b"probe"), PutMode::Create);
        let is_created_twice = create().await? && create().await?;
        if is_created_twice {
            bail!(
                "this store ignores create-only writes, so two writers could lose commits; if this gateway is the only one, set lake.single_writer = true"
            );
        }
        Ok(())
    }
}
