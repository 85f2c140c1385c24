//! Starts the gateway's threads. Each function starts one part, and hands it only what that part needs.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};

use anyhow::Result;

use super::clock_corrector::ClockCorrector;
use super::{Config, Gateway};
use crate::lake::upkeep::Upkeep;
use crate::lake::{self, Lake};
use crate::model::table::TableName;
use crate::outbox::{Checkpointer, Consumer, PipelineMessage, PipelineState, SourceStateLog, compress};
use crate::pipeline::{self, Flow, Outlets, Pipeline};
use crate::sinks::{Driver, Feed, Sink};

/// How many batches may wait between the pipeline and the thread that compresses them.
const MAX_QUEUED_BATCHES: usize = 6;

/// Starts a sink's thread, and returns the queue by which the rows after `last_checkpoint` reach the sink.
pub fn start_sink(gateway: &Gateway, name: &str, sink: Box<dyn Sink>, last_checkpoint: u64) -> Result<Arc<Feed>> {
    let delivery = &gateway.delivery;
    let routes = gateway.config.at_start.sinks[name].routes();
    let feed = Arc::new(Feed::new(routes, &*sink, last_checkpoint));
    let driver = Driver::new(
        sink,
        feed.clone(),
        delivery.outbox.clone(),
        delivery.refused[name].clone(),
        gateway.pipeline.checkpoints.clone(),
        &delivery.retry_signal,
    );
    gateway.supervisor.spawn_async("sink", async move || driver.run().await)?;
    Ok(feed)
}

/// Starts the thread that commits checkpoints to the lake, and the one that does the lake's upkeep.
pub fn start_lake(gateway: &Gateway, lake: &Lake) -> Result<()> {
    let gateway_name = &gateway.config.at_start.gateway;
    let writer = lake::LakeWriter::new(
        lake.clone(),
        gateway_name,
        gateway.delivery.outbox.clone(),
        gateway.monitor.part(Consumer::lake().name()),
        gateway.maintenance.upkeep_due.clone(),
        Some(gateway.maintenance.alert_raiser()),
    );
    let upkeep = Upkeep::new(lake.clone(), gateway_name, gateway.monitor.part("upkeep"));

    let retry_signal = gateway.delivery.retry_signal.clone();
    let tables = gateway.config.tables();
    gateway.supervisor.spawn_async("lake", async move || writer.run(retry_signal.subscribe(), tables).await)?;

    let due = gateway.maintenance.upkeep_due.clone();
    let tables = gateway.config.tables();
    gateway.supervisor.spawn_async("upkeep", async move || upkeep.run(due, tables).await)
}

pub fn start_clock_corrector(gateway: &Gateway) -> Result<()> {
    let corrector = ClockCorrector {
        clock: gateway.clock.clone(),
        config: gateway.config.clone(),
        journal: gateway.ingest.journal.clone(),
        pipeline: gateway.pipeline.clone(),
        outbox: gateway.delivery.outbox.clone(),
        lake: gateway.lake.clone(),
        monitor: gateway.monitor.clone(),
    };
    gateway.supervisor.spawn_async("clock", async move || corrector.run().await)
}

/// Starts the pipeline from `state`, and the threads that turn its rows into checkpoints.
pub fn start_pipeline(
    gateway: &Gateway,
    flow: Flow,
    state: PipelineState,
    source_state_log: SourceStateLog,
    feeds: Vec<Arc<Feed>>,
    has_sources: bool,
) -> Result<()> {
    let journal = &gateway.ingest.journal;
    let last_checkpoint = state.checkpoint;
    let reader = journal.reader(state.cursor.position);
    let (to_compressor, from_pipeline) = sync_channel(MAX_QUEUED_BATCHES);
    let pipeline = Pipeline::new(
        pipeline_settings(&gateway.config.at_start, has_sources),
        flow,
        state,
        journal.clone(),
        gateway.monitor.clone(),
        gateway.pipeline.clone(),
        Outlets { tap: gateway.taps.pipeline_tap(feeds), outbox: to_compressor },
    )?;
    start_checkpointing(gateway, from_pipeline, last_checkpoint, source_state_log)?;
    gateway.supervisor.spawn("pipeline", move || pipeline.run(reader))
}

fn pipeline_settings(config: &Config, has_sources: bool) -> pipeline::Settings {
    pipeline::Settings {
        gateway: config.gateway.clone(),
        data_dir: config.data_dir.clone(),
        checkpoint_every: config.lake.commit_every,
        wanted: if config.lake.enabled { None } else { Some(tables_routed_to_sinks(config)) },
        has_sources,
    }
}

fn tables_routed_to_sinks(config: &Config) -> Vec<TableName> {
    let routes = config.sinks.values().flat_map(|sink| sink.routes());
    routes.map(|(table, _)| table.clone()).collect()
}

/// Starts the `compressor`, which turns rows into Parquet, and the `outbox`, which writes and syncs checkpoints.
fn start_checkpointing(
    gateway: &Gateway,
    from_pipeline: Receiver<PipelineMessage>,
    last_checkpoint: u64,
    source_state_log: SourceStateLog,
) -> Result<()> {
    let outbox = gateway.delivery.outbox.clone();
    let mut checkpointer = Checkpointer::new(outbox, gateway.ingest.journal.clone(), source_state_log);
    let (to_outbox, from_compressor) = sync_channel(0);
    gateway.supervisor.spawn("outbox", move || {
        for checkpoint in from_compressor {
            checkpointer.store(checkpoint);
        }
        Ok(())
    })?;

    let trigger = gateway.pipeline.checkpoints.clone();
    gateway.supervisor.spawn("compressor", move || {
        let request_checkpoint = |number| trigger.request(number);
        // Sending fails only once the outbox has failed, which ends the process.
        let hand_over = |checkpoint| _ = to_outbox.send(checkpoint);
        compress(from_pipeline, last_checkpoint, request_checkpoint, hand_over)
    })
}
