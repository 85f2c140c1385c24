//! The way into the gateway, which all sources share.

use std::sync::Arc;

use anyhow::Context;
use tokio_util::sync::CancellationToken;

use super::Config;
use crate::journal::Journal;
use crate::pipeline::PipelineHandle;
use crate::sources::file::Loader;

pub struct Ingest {
    pub journal: Journal,
    /// Appends the events of files to the journal, for watched folders and for `edgehost load`.
    pub(super) loader: Arc<Loader>,
    /// Every source ends once this token is cancelled.
    pub stop_sources: CancellationToken,
}

impl Ingest {
    pub(super) fn new(config: &Config, journal: Journal, pipeline: &PipelineHandle) -> Self {
        let pipeline = pipeline.clone();
        let take_report = Box::new(move || {
            futures::executor::block_on(pipeline.commands.catch_up()).context("the pipeline has stopped")?;
            Ok(pipeline.stats.take_load_report())
        });
        let sources = config.sources.values().map(|source| &**source);
        let loader = Arc::new(Loader::new(journal.clone(), take_report, sources));
        Self { journal, loader, stop_sources: CancellationToken::new() }
    }
}
