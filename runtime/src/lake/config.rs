//! The keys of `[lake]`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use indexmap::IndexMap;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as S3Key};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;
use url::Url;

use super::store;
use super::upkeep::{Keep, UpkeepConfig};
use crate::config::{At, ConfigError, Files, OptionValue, Period, Section, schema, yes};

const NO_CREDENTIALS: &str = "no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the same in \
                              lake.options; on a cloud machine with a role, set lake.instance_credentials = true";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "Lake")]
struct LakeKeys {
    /// Where the tables are stored: a folder, or `s3://bucket/prefix`. Default: the folder `lake` in `data_dir`.
    url: Option<At<String>>,
    /// The time between two commits, which make new rows visible to readers. It is also the time between two of the
    /// gateway's checkpoints.
    #[serde(default = "Period::seconds::<10>")]
    commit_every: Period,
    /// Settings for S3, by the names that the object_store library gives them. They override the `AWS_*` environment
    /// variables.
    #[serde(default)]
    options: IndexMap<At<String>, OptionValue>,
    /// Whether a lake or a table that is missing at start is created. With `false`, it is reported as down.
    #[serde(default = "yes")]
    create: bool,
    /// Whether the gateway merges the small files of its tables.
    #[serde(default = "yes")]
    compact: bool,
    /// How long rows are kept. It maps a kind of table, such as `bronze`, or one table, such as `silver/traffic`, to a
    /// duration. Default: all rows are kept.
    #[serde(default)]
    #[schemars(extend("propertyNames" = { "pattern": Keep::key_pattern() }))]
    keep: IndexMap<At<String>, Period>,
    /// How long replaced files and old commits are kept. Default: 6 hours for a new table, and otherwise the table's
    /// own setting.
    history: Option<Period>,
    /// Whether the gateway may write to a store that ignores create-only PUTs, on which two writers could overwrite
    /// each other's commits.
    #[serde(default)]
    single_writer: bool,
    /// Whether a gateway that has no S3 credentials asks the cloud's metadata service for those of the machine's role.
    #[serde(default)]
    instance_credentials: bool,
}

pub struct LakeConfig {
    pub enabled: bool,
    /// The time between commits, and also between checkpoints.
    pub commit_every: Duration,
    pub upkeep: UpkeepConfig,
    /// Whether a lake or a table that is missing at start is made anew.
    pub(super) may_create: bool,
    /// With `single_writer`, the lock file by which this machine's processes take turns to commit.
    pub(super) commit_lock: Option<PathBuf>,
    pub(super) location: Location,
}

pub(super) enum Location {
    Folder(PathBuf),
    /// The URL, and the client's builder or the reason why there can be none. Missing credentials are no error in the
    /// config, because only the commands that use the lake need them.
    S3(Url, Result<Box<AmazonS3Builder>, String>),
}

impl LakeConfig {
    pub fn schema(generator: &mut SchemaGenerator) -> Schema {
        let description = "Set it to `false` to have no lake, so that rows go only to the sinks.";
        schema::with_enabled_key::<LakeKeys>(generator, description)
    }

    pub fn read(enabled: bool, section: &Section<'_>, data_dir: &Path) -> Result<Self, ConfigError> {
        let keys: LakeKeys = section.read()?;
        let location = match &keys.url {
            Some(written) => read_location(written, &keys, section.files)?,
            None => Location::Folder(data_dir.join("lake")),
        };
        let upkeep = UpkeepConfig {
            compact: keys.compact,
            keep: Keep::read(section, &keys.keep)?,
            history: keys.history.map(|period| Duration::from_secs(period.0.as_secs().max(1))),
            every_commits: 50,
            min_files_to_merge: 10,
        };
        Ok(Self {
            enabled,
            commit_every: keys.commit_every.0,
            upkeep,
            may_create: keys.create,
            commit_lock: keys.single_writer.then(|| data_dir.join("commit.lock")),
            location,
        })
    }
}

fn read_location(written: &At<String>, keys: &LakeKeys, files: &Files) -> Result<Location, ConfigError> {
    let text = written.get_ref();
    let is_url = text.contains(":/") || text.starts_with("s3:");
    if !is_url {
        return Ok(Location::Folder(files.path(written)));
    }
    let invalid = || {
        let why = "the lake's url must be a folder or s3://bucket/prefix; \
                   a server's address goes in options.aws_endpoint";
        files.error(written, why)
    };
    let url = Url::parse(&format!("{}/", text.trim_end_matches('/'))).map_err(|_| invalid())?;
    match url.scheme() {
        "file" => Ok(Location::Folder(url.to_file_path().map_err(|()| invalid())?)),
        "s3" if url.has_host() && url.username().is_empty() && url.port().is_none() => {
            let builder = s3_builder(keys, files)?.with_url(url.as_str());
            // Left without credentials, object_store would ask the cloud's metadata address for some.
            let builder = if keys.instance_credentials || can_authenticate(&builder) {
                Ok(Box::new(builder))
            } else {
                Err(files.error(written, NO_CREDENTIALS).to_string())
            };
            Ok(Location::S3(url, builder))
        }
        _ => Err(invalid()),
    }
}

impl std::fmt::Display for LakeConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.location {
            Location::Folder(path) => path.display().fmt(f),
            Location::S3(url, _) => url.as_str().trim_end_matches('/').fmt(f),
        }
    }
}

/// A builder with the `AWS_*` variables, and with `options` laid over them.
fn s3_builder(keys: &LakeKeys, files: &Files) -> Result<AmazonS3Builder, ConfigError> {
    let mut builder = store::s3_defaults();
    for (name, value) in std::env::vars_os() {
        if let Some(name) = name.to_str()
            && name.starts_with("AWS_")
            && let Ok(key) = name.to_lowercase().parse()
            && let Some(value) = value.to_str()
        {
            builder = with_setting(builder, key, value);
        }
    }
    for (name, OptionValue(value)) in &keys.options {
        let Ok(key) = name.get_ref().to_lowercase().parse() else {
            let hint = "these are object_store's keys, such as aws_endpoint and aws_region";
            return Err(files.error(name, format!("unknown option {:?}; {hint}", name.get_ref())));
        };
        builder = with_setting(builder, key, value);
    }
    Ok(builder)
}

/// An empty value counts as none. An endpoint with `http://` also allows plain HTTP.
fn with_setting(mut builder: AmazonS3Builder, key: S3Key, value: &str) -> AmazonS3Builder {
    if key.as_ref().contains("endpoint") && value.starts_with("http://") {
        builder = builder.with_allow_http(true);
    }
    if !value.is_empty() {
        builder = builder.with_config(key, value);
    }
    builder
}

/// Whether the settings give credentials, say where to get some, or say that none are needed.
fn can_authenticate(builder: &AmazonS3Builder) -> bool {
    let has = |key: S3Key| builder.get_config_value(&key).is_some();
    let has_access_key = has(S3Key::AccessKeyId) && has(S3Key::SecretAccessKey);
    let has_web_identity = has(S3Key::WebIdentityTokenFile) && has(S3Key::RoleArn);
    let has_container_role = has(S3Key::ContainerCredentialsRelativeUri)
        || (has(S3Key::ContainerCredentialsFullUri) && has(S3Key::ContainerAuthorizationTokenFile));
    let is_unsigned = builder.get_config_value(&S3Key::SkipSignature).is_some_and(|value| value == "true");
    has_access_key || has_web_identity || has_container_role || is_unsigned
}
