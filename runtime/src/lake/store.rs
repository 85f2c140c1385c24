//! Where the lake's files are, and bounded calls to that store.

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
use super::upkeep::UpkeepConfig;
use crate::config::ConfigError;
use crate::model::table::TableName;
use crate::support::clock::Clock;
use crate::support::{describe, disk};

const CLOCK: &str = "_edgehost/clock";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// A transfer may take as long as it would on an uplink this slow.
const SLOWEST_BYTES_PER_SECOND: u64 = 8 << 10;

/// The writer retries without end and reports each failure, so the client gives up quickly. Its
/// own timeout is long, because [`Lake::put`] sets one by size.
pub fn s3_defaults() -> AmazonS3Builder {
    let client =
        ClientOptions::new().with_timeout(Duration::from_secs(3600)).with_connect_timeout(Duration::from_secs(10));
    AmazonS3Builder::new().with_client_options(client).with_retry(RetryConfig {
        max_retries: 2,
        retry_timeout: REQUEST_TIMEOUT,
        ..RetryConfig::default()
    })
}

#[derive(Clone)]
pub struct Lake {
    pub clock: Clock,
    store: Arc<dyn ObjectStore>,
    /// Ends in a slash.
    url: Url,
    name: String,
    secrets: Vec<String>,
    must_probe: bool,
    pub(super) may_create: bool,
    turns: Option<std::path::PathBuf>,
    pub(super) upkeep: Arc<UpkeepConfig>,
}

pub(super) async fn bounded<T>(limit: Duration, request: impl Future<Output = T>) -> Result<T> {
    tokio::time::timeout(limit, request).await.ok().with_context(|| format!("no answer within {limit:?}"))
}

fn time_for(size_bytes: u64) -> Duration {
    REQUEST_TIMEOUT + Duration::from_secs(size_bytes / SLOWEST_BYTES_PER_SECOND)
}

impl Lake {
    /// Touches neither disk nor network.
    pub fn open(config: &LakeConfig, clock: &Clock) -> Result<Self> {
        let name = config.to_string();
        match &config.location {
            Location::Folder(path) => {
                // A URL can hold no `..`, and only a folder that exists can be resolved.
                let path = std::path::absolute(path)?;
                let existing = path.ancestors().find(|it| it.exists()).unwrap_or(&path);
                let path = existing.canonicalize()?.join(path.strip_prefix(existing)?);
                let url = Url::from_directory_path(&path).ok().with_context(|| format!("{name} cannot be a lake"))?;
                Ok(Self::on(Arc::new(SyncedFolder::new(path)), url, config, clock))
            }
            Location::S3(url, builder) => {
                let builder = builder.clone().map_err(ConfigError)?;
                let secrets = [S3Key::SecretAccessKey, S3Key::Token]
                    .iter()
                    .filter_map(|key| builder.get_config_value(key))
                    .collect();
                let store =
                    builder.build().map_err(|why| ConfigError(format!("the lake's options are wrong: {why}")))?;
                let (must_probe, turns) = (config.turns.is_none(), config.turns.clone());
                Ok(Self { secrets, must_probe, turns, ..Self::on(Arc::new(store), url.clone(), config, clock) })
            }
        }
    }

    /// On a store that keeps its word about create-only writes.
    pub fn on(store: Arc<dyn ObjectStore>, url: Url, config: &LakeConfig, clock: &Clock) -> Self {
        let (name, upkeep) = (config.to_string(), config.upkeep.clone().into());
        Self {
            clock: clock.clone(),
            store,
            url,
            name,
            secrets: Vec::new(),
            must_probe: false,
            may_create: config.may_create,
            turns: None,
            upkeep,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Tells lakes apart, however the config spells them.
    pub(super) fn url(&self) -> &str {
        self.url.as_str()
    }

    pub fn is_folder(&self) -> bool {
        self.url.scheme() == "file"
    }

    /// An error as it may be logged: S3 can echo a request's headers back.
    pub fn describe(&self, error: &anyhow::Error) -> String {
        self.secrets.iter().fold(describe(error), |text, secret| text.replace(secret, "<secret>"))
    }

    pub(super) fn table_url(&self, table: &TableName) -> Result<Url> {
        Ok(self.url.join(&format!("{table}/"))?)
    }

    /// What Delta's kernel reads and writes the lake with. It must be made on a multi-threaded tokio runtime.
    pub(super) fn engine(&self) -> Arc<dyn Engine> {
        let executor = TokioMultiThreadExecutor::new(tokio::runtime::Handle::current());
        Arc::new(DefaultEngineBuilder::new(self.store.clone()).with_task_executor(Arc::new(executor)).build())
    }

    /// `relative` is taken as it stands, `%` and all.
    pub(super) fn path(&self, relative: &str) -> Result<Path> {
        Ok(Path::parse(format!("{}/{relative}", Path::from_url_path(self.url.path())?))?)
    }

    /// Returns false if the mode is `Create` and the file exists. After an error, it may exist.
    pub(super) async fn put(&self, relative: &str, bytes: Bytes, mode: PutMode) -> Result<bool> {
        let limit = time_for(bytes.len() as u64);
        let only_if_new = mode == PutMode::Create;
        // Upkeep and `replay` commit too, and such a store would let them overwrite a commit.
        let turn = match self.turns.clone().filter(|_| only_if_new) {
            Some(path) => Some(tokio::task::spawn_blocking(move || disk::wait_for_lock(&path)).await??),
            None => None,
        };
        if turn.is_some() && self.exists(relative).await? {
            return Ok(false);
        }
        match bounded(limit, self.store.put_opts(&self.path(relative)?, bytes.into(), mode.into())).await? {
            Err(Error::AlreadyExists { .. }) if only_if_new => Ok(false),
            other => Ok(other.map(|_| true)?),
        }
    }

    pub(super) async fn get_if_present(&self, relative: &str) -> Result<Option<Bytes>> {
        match bounded(REQUEST_TIMEOUT, self.store.get(&self.path(relative)?)).await? {
            Err(Error::NotFound { .. }) => Ok(None),
            found => {
                let found = found?;
                Ok(Some(bounded(time_for(found.meta.size), found.bytes()).await??))
            }
        }
    }

    pub(super) async fn exists(&self, relative: &str) -> Result<bool> {
        match bounded(REQUEST_TIMEOUT, self.store.head(&self.path(relative)?)).await? {
            Err(Error::NotFound { .. }) => Ok(false),
            other => Ok(other.map(|_| true)?),
        }
    }

    /// Whether the store answers a request at all.
    pub(super) async fn answers(&self) -> bool {
        self.exists(CLOCK).await.is_ok()
    }

    /// In any order. With `after`, only the files whose paths sort after it.
    pub(super) fn list(&self, folder: &str, after: Option<&str>) -> Result<BoxStream<'static, Result<ObjectMeta>>> {
        let next = async |mut files: BoxStream<'static, object_store::Result<ObjectMeta>>| {
            anyhow::Ok(bounded(4 * REQUEST_TIMEOUT, files.try_next()).await??.map(|file| (file, files)))
        };
        let files = match after {
            Some(after) => self.store.list_with_offset(Some(&self.path(folder)?), &self.path(after)?),
            None => self.store.list(Some(&self.path(folder)?)),
        };
        Ok(futures::stream::try_unfold(files, next).boxed())
    }

    /// A file that is already gone is no error.
    pub(super) async fn delete(&self, files: Vec<Path>) -> Result<()> {
        let mut outcomes = self.store.delete_stream(futures::stream::iter(files).map(Ok).boxed());
        while let Some(outcome) = bounded(4 * REQUEST_TIMEOUT, outcomes.next()).await? {
            if !matches!(outcome, Err(Error::NotFound { .. })) {
                outcome?;
            }
        }
        Ok(())
    }

    /// By the store's clock, which does not go wrong with a gateway's.
    pub(super) async fn now_millis(&self) -> Result<i64> {
        self.put(CLOCK, Bytes::from_static(b"now"), PutMode::Overwrite).await?;
        Ok(bounded(REQUEST_TIMEOUT, self.store.head(&self.path(CLOCK)?)).await??.last_modified.timestamp_millis())
    }

    /// A commit that a killed process left in a local table may not be on the disk yet.
    pub(super) fn sync_log(&self, table: &TableName) -> Result<()> {
        if let (Ok(folder), true) = (self.table_url(table)?.to_file_path(), self.is_folder()) {
            disk::sync_dir(&folder.join("_delta_log"))?;
        }
        Ok(())
    }

    /// Some stores ignore "create only" and say nothing, so that two writers overwrite each other.
    pub(super) async fn probe(&self) -> Result<()> {
        let create = || self.put("_edgehost/create-only-probe", Bytes::from_static(b"probe"), PutMode::Create);
        if self.must_probe && create().await? && create().await? {
            bail!(
                "this store ignores create-only writes, so two writers could lose commits; if this gateway is the only one, set lake.single_writer = true"
            );
        }
        Ok(())
    }
}
