//! Starts a gateway: checks the config against what is on disk, opens each part, and starts the threads.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::delivery::{Delivery, consumers};
use super::ingest::Ingest;
use super::maintenance::LakeMaintenance;
use super::recent::Backfill;
use super::running_config::RunningConfig;
use super::supervisor::Supervisor;
use super::taps::Taps;
use super::{Config, Gateway, Lock, Status, host, prepare, table_schemas, threads};
use crate::journal::{Journal, Recovered, SourceState};
use crate::lake::Lake;
use crate::outbox::{Consumer, Outbox, PipelineState, Progress, SourceStateLog, damage};
use crate::pipeline::{Flow, PipelineHandle};
use crate::sinks::refused::{Refused, warn_of_removed_sinks};
use crate::sinks::{Retry, Sink};
use crate::support::budget::Budget;
use crate::support::clock::Clock;
use crate::support::health::Monitor;

impl Gateway {
    /// Needs no network. It blocks, so it is called from outside `runtime`. The caller opens the sources, if it
    /// `has_sources`.
    pub fn start(
        config: Arc<Config>,
        lock: Lock,
        runtime: &Handle,
        has_sources: bool,
        clock: &Clock,
    ) -> Result<Arc<Self>> {
        let supervisor = Supervisor::new(lock, runtime);

        // Check the config, first alone and then against what earlier runs have left.
        let lake = if config.lake.enabled { Some(Lake::open(&config.lake, clock)?) } else { None };
        let host = host(&config, clock)?;
        let flow = prepare(&config, &host)?;
        let damaged_records = set_aside_damaged_records(&config)?;
        let state = PipelineState::load(&config.data_dir)?;
        check_lake_can_take_rows(&config, lake.as_ref(), &flow, &state, runtime, clock)?;

        // Open what is on disk, from the sinks back to the journal.
        let monitor = Monitor::new(clock);
        let budget = Arc::new(Budget::new(config.disk_limit.0));
        let retry_signal = watch::Sender::default();
        let opener = Opener { config: &config, state: &state, monitor: &monitor, budget: &budget, clock };
        let OpenSinks { sinks, refused } = opener.open_sinks(&retry_signal)?;
        let outbox = opener.open_outbox(damaged_records)?;
        let (source_state_log, source_state) =
            SourceStateLog::open(&config.data_dir).context("cannot read what the sources remember")?;
        let journal = opener.open_journal(source_state)?;

        // Put the parts together.
        let pipeline = PipelineHandle::new(journal.clone());
        let backfill = lake.as_ref().map(|lake| Backfill::new(lake, &outbox, state.checkpoint, &monitor, runtime));
        let delivery = Delivery {
            outbox,
            refused,
            retry_signal,
            pipeline: pipeline.clone(),
            monitor: monitor.clone(),
            supervisor: supervisor.clone(),
            clock: clock.clone(),
        };
        let gateway = Arc::new(Self {
            maintenance: LakeMaintenance::new(&journal, &monitor),
            ingest: Ingest::new(&config, journal, &pipeline),
            pipeline,
            taps: Arc::new(Taps::new(&config, backfill)),
            delivery: Arc::new(delivery),
            config: Arc::new(RunningConfig::new(&config, &flow)),
            supervisor,
            clock: clock.clone(),
            monitor,
            runtime: runtime.clone(),
            host: Arc::new(host),
            lake,
            budget,
            started_at_micros: clock.now_micros(),
        });

        // Start the threads, the consumers before the pipeline that feeds them.
        let mut feeds = Vec::new();
        for OpenSink { name, sink } in sinks {
            feeds.push(threads::start_sink(&gateway, &name, sink, state.checkpoint)?);
        }
        if let Some(lake) = &gateway.lake {
            threads::start_lake(&gateway, lake)?;
        }
        threads::start_clock_corrector(&gateway)?;
        threads::start_pipeline(&gateway, flow, state, source_state_log, feeds, has_sources)?;
        Ok(gateway)
    }
}

/// Moves the outbox's own records aside where they are damaged, and returns how many were.
fn set_aside_damaged_records(config: &Config) -> Result<usize> {
    let damaged = damage::in_state_files(&config.data_dir)?;
    for damage in &damaged {
        damage.set_aside(None)?;
        tracing::error!("{damage}");
    }
    Ok(damaged.len())
}

/// Refuses a config under which rows could never reach the lake: one with columns that the lake's tables cannot
/// take, or one that turns the lake off while events wait for it.
fn check_lake_can_take_rows(
    config: &Config,
    lake: Option<&Lake>,
    flow: &Flow,
    state: &PipelineState,
    runtime: &Handle,
    clock: &Clock,
) -> Result<()> {
    // This is `None` unless the last run had a lake.
    let delivered_to_lake = Progress::load(&config.data_dir)?.delivered.get(&Consumer::lake()).copied();
    if let Some(lake) = lake {
        let has_backlog = delivered_to_lake.is_some_and(|delivered| delivered < state.checkpoint);
        runtime.block_on(table_schemas::check_and_record(config, lake, flow, has_backlog))?;
    } else if delivered_to_lake.is_some() {
        let status = Status::of_data_dir(config, clock)?;
        let pending: u64 = status.streams.values().map(|stream| stream.pending).sum();
        ensure!(
            pending == 0,
            "the lake is turned off, but {pending} events still wait for it; \
             deliver them first with --once, to a local lake.url if need be"
        );
    }
    Ok(())
}

/// Opens the parts that keep data in the `data_dir`.
struct Opener<'a> {
    config: &'a Config,
    /// The state that the last checkpoint left.
    state: &'a PipelineState,
    monitor: &'a Monitor,
    budget: &'a Arc<Budget>,
    clock: &'a Clock,
}

/// A sink whose thread has not started yet.
struct OpenSink {
    name: String,
    sink: Box<dyn Sink>,
}

struct OpenSinks {
    sinks: Vec<OpenSink>,
    /// Each sink's refused rows, by the sink's name.
    refused: BTreeMap<String, Arc<Refused>>,
}

impl Opener<'_> {
    fn open_sinks(&self, retry_signal: &watch::Sender<()>) -> Result<OpenSinks> {
        let Self { config, state, monitor, budget, clock } = *self;
        warn_of_removed_sinks(&config.data_dir, |name| config.sinks.contains_key(name))?;
        let mut sinks = Vec::new();
        let mut refused = BTreeMap::new();
        for (name, sink_config) in &config.sinks {
            let health = monitor.part(Consumer::sink(name).name());
            let sink = sink_config.open(Retry::new(&health, retry_signal, clock))?;
            sinks.push(OpenSink { name: name.clone(), sink });
            let rows =
                Refused::open(&config.data_dir, name, &**sink_config, state.checkpoint, budget.clone(), health, clock)?;
            refused.insert(name.clone(), rows);
        }
        Ok(OpenSinks { sinks, refused })
    }

    fn open_outbox(&self, damaged_records: usize) -> Result<Arc<Outbox>> {
        let Self { config, state, monitor, budget, clock } = *self;
        let outbox = Outbox::open(&config.data_dir, state, &consumers(config), budget.clone(), clock)?;
        monitor.add(outbox.health.clone());
        outbox.health.count("damaged", damaged_records as u64);
        Ok(outbox)
    }

    /// Also starts the journal's own thread.
    fn open_journal(&self, source_state: SourceState) -> Result<Journal> {
        let Self { config, state, monitor, budget, clock } = *self;
        let recovered = Recovered::new(source_state, &state.totals);
        let health = monitor.part("journal");
        let (journal, _thread) =
            Journal::open(&config.data_dir, &state.cursor, recovered, budget.clone(), health, clock)?;
        Ok(journal)
    }
}
