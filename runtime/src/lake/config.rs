//! The keys of `[lake]`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use indexmap::IndexMap;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as S3Key};
use serde::Deserialize;
use url::Url;

use super::store;
use super::upkeep::{Keep, UpkeepConfig};
use crate::config::{At, ConfigError, OptionValue, Period, Section};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Keys {
    url: Option<At<String>>,
    commit_every: Option<Period>,
    options: IndexMap<At<String>, OptionValue>,
    create: Option<bool>,
    compact: Option<bool>,
    keep: IndexMap<At<String>, Period>,
    history: Option<Period>,
    single_writer: bool,
    instance_credentials: bool,
}

pub struct LakeConfig {
    pub enabled: bool,
    /// Also the time between checkpoints.
    pub commit_every: Duration,
    pub upkeep: UpkeepConfig,
    /// Whether a lake or a table that is missing at start is made anew.
    pub(super) may_create: bool,
    /// With `single_writer`: the file by which this machine's processes take turns to commit.
    pub(super) turns: Option<PathBuf>,
    pub(super) location: Location,
}

pub(super) enum Location {
    Folder(PathBuf),
    /// The builder, or why there can be none: only commands that use the lake need credentials.
    S3(Url, Result<Box<AmazonS3Builder>, String>),
}

impl LakeConfig {
    pub fn read(enabled: bool, section: &Section<'_>, data_dir: &Path) -> Result<Self, ConfigError> {
        let keys: Keys = section.read()?;
        let location = match &keys.url {
            None => Location::Folder(data_dir.join("lake")),
            Some(path) if !path.get_ref().contains(":/") && !path.get_ref().starts_with("s3:") => {
                Location::Folder(section.files.path(path))
            }
            Some(text) => {
                let wrong = || {
                    section.files.error(text, "the lake's url must be a folder or s3://bucket/prefix; a server's address goes in options.aws_endpoint")
                };
                let url = Url::parse(&format!("{}/", text.get_ref().trim_end_matches('/'))).map_err(|_| wrong())?;
                match url.scheme() {
                    "file" => Location::Folder(url.to_file_path().map_err(|()| wrong())?),
                    "s3" if url.has_host() && url.username().is_empty() && url.port().is_none() => {
                        let builder = s3_builder(&keys, section)?.with_url(url.as_str());
                        Location::S3(
                            url,
                            with_credentials(builder, &keys).map_err(|why| section.files.error(text, why).0),
                        )
                    }
                    _ => return Err(wrong()),
                }
            }
        };
        let commit_every = keys.commit_every.map_or(Duration::from_secs(10), |period| period.0);
        let upkeep = UpkeepConfig {
            compact: keys.compact.unwrap_or(true),
            keep: Keep::read(section, &keys.keep)?,
            history: keys.history.map(|period| Duration::from_secs(period.0.as_secs().max(1))),
            every_commits: 50,
            fewest_files: 10,
        };
        Ok(Self {
            enabled,
            commit_every,
            upkeep,
            may_create: keys.create.unwrap_or(true),
            turns: keys.single_writer.then(|| data_dir.join("commit.lock")),
            location,
        })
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

/// `AWS_*` variables, with `options` laid over them. An empty value counts as none.
fn s3_builder(keys: &Keys, section: &Section<'_>) -> Result<AmazonS3Builder, ConfigError> {
    let variables = std::env::vars_os().filter_map(|(name, value)| {
        let name = name.into_string().ok().filter(|name| name.starts_with("AWS_"))?;
        Some(Ok((name.to_lowercase().parse().ok()?, value.into_string().ok()?)))
    });
    let options = keys.options.iter().map(|(name, value)| {
        let unknown = |_| {
            section.files.error(
                name,
                format!(
                    "unknown option {:?}; these are object_store's keys, such as aws_endpoint and aws_region",
                    name.get_ref()
                ),
            )
        };
        Ok((name.get_ref().to_lowercase().parse().map_err(unknown)?, value.0.clone()))
    });
    let mut builder = store::s3_defaults();
    for setting in variables.chain(options) {
        let (key, value): (S3Key, String) = setting?;
        if key.as_ref().contains("endpoint") && value.starts_with("http://") {
            builder = builder.with_allow_http(true);
        }
        if !value.is_empty() {
            builder = builder.with_config(key, value);
        }
    }
    Ok(builder)
}

/// Left without credentials, object_store would ask the cloud's metadata address for some.
fn with_credentials(builder: AmazonS3Builder, keys: &Keys) -> Result<Box<AmazonS3Builder>, &'static str> {
    let has = |needed: &[S3Key]| needed.iter().all(|key| builder.get_config_value(key).is_some());
    let ways = [
        &[S3Key::AccessKeyId, S3Key::SecretAccessKey][..],
        &[S3Key::WebIdentityTokenFile, S3Key::RoleArn],
        &[S3Key::ContainerCredentialsRelativeUri],
        &[S3Key::ContainerCredentialsFullUri, S3Key::ContainerAuthorizationTokenFile],
    ];
    let unsigned = builder.get_config_value(&S3Key::SkipSignature).is_some_and(|it| it == "true");
    if ways.into_iter().any(has) || unsigned || keys.instance_credentials {
        return Ok(builder.into());
    }
    Err(
        "no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the same in lake.options; on a cloud machine with a role, set lake.instance_credentials = true",
    )
}
