//! Wires journal, pipeline, outbox, lake and sinks into one running gateway.

mod clock;
mod config;
pub mod control;
mod intake;
mod metrics;
mod recent;
mod refused;
mod reload;
pub mod replay;
mod schema;
pub mod schemas;
mod status;
mod watchers;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, TryLockError};
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use config::Config;
pub use recent::row_json;
pub use reload::Reloader;
pub use schema::config_schema;
pub use status::{Backlog, Status, StreamStatus};

use crate::config::{ConfigError, CoreConfig};
use crate::journal::{Entry, Journal, Recovered};
use crate::lake::upkeep::{Due, Upkeep};
use crate::lake::{self, Lake};
use crate::model::now_micros;
use crate::model::table::Schemas;
use crate::outbox::{Checkpointer, Consumer, Outbox, PipelineState, Progress, SourceStateLog, compress, damage};
use crate::pipeline::{self, Flow, Outlets, Pipeline, PipelineHandle};
use crate::plugin::Host;
use crate::sinks::refused::{Refused, warn_of_removed_sinks};
use crate::sinks::{Driver, Feed, Retry, Sink};
use crate::sources::file::Loader;
use crate::sources::simulate::Generator;
use crate::support::budget::Budget;
use crate::support::clock::Clock;
use crate::support::health::{self, Monitor};
use crate::support::{describe, disk, process};

/// Batches between the pipeline and the thread that compresses them.
const QUEUED_BATCHES: usize = 6;
/// Leaves ample room beside a plugin's stack, which wasmtime limits to 512 KiB.
const THREAD_STACK_BYTES: usize = 8 << 20;

/// Proof that this process owns the `data_dir`. The system releases it however the process ends.
pub struct Lock(#[expect(dead_code, reason = "it is held, not read")] File);

impl Lock {
    /// `None` if another process has it.
    pub fn try_take(data_dir: &Path) -> Result<Option<Self>> {
        let take = || {
            disk::create_dirs(data_dir)?;
            let file = File::options().create(true).append(true).open(data_dir.join("lock"))?;
            match file.try_lock() {
                Err(TryLockError::WouldBlock) => Ok(None),
                other => anyhow::Ok(other.map(|()| Some(Self(file)))?),
            }
        };
        take().with_context(|| format!("cannot use {} as data_dir", data_dir.display()))
    }
}

/// Starts every plugin, and checks all that the config alone could not.
pub fn prepare(config: &Config, host: &Host) -> Result<Flow, ConfigError> {
    let flow = Flow::start(config, &config.windows, host)?;
    config.streams.values().try_for_each(|stream| Generator::new(stream, &config.files).map(drop))?;
    config.sinks.values().try_for_each(|sink| sink.check(&config.files, &flow.schemas()))?;
    let single_process_streams = flow.single_process_streams(&config.windows);
    for (name, source) in &config.sources {
        for other in config.sources.values() {
            source
                .check_sharing(&**other, &single_process_streams)
                .map_err(|why| ConfigError(format!("source {name:?} {why}")))?;
        }
    }
    process::release_free_memory();
    Ok(flow)
}

/// A host that caches compiled code in the `data_dir`, once that exists.
pub fn host(config: &Config, clock: &Clock) -> Result<Host> {
    Host::new(config.data_dir.is_dir().then(|| config.data_dir.join("cache")), clock)
}

/// All that must have a checkpoint before it is deleted.
pub fn consumers(config: &Config) -> Vec<Consumer> {
    config
        .lake
        .enabled
        .then(Consumer::lake)
        .into_iter()
        .chain(config.sinks.keys().map(|name| Consumer::sink(name)))
        .collect()
}

pub struct Gateway {
    pub clock: Clock,
    /// The part of `running_config` that sources see.
    running_core: watch::Sender<Arc<CoreConfig>>,
    /// As of the start.
    pub config: Arc<Config>,
    /// In microseconds.
    pub started_at: i64,
    pub journal: Journal,
    pub pipeline: PipelineHandle,
    pub loader: Arc<Loader>,
    pub monitor: Monitor,
    /// Ends the intake.
    pub stop: CancellationToken,
    pub runtime: Handle,
    host: Host,
    lake: Option<Lake>,
    upkeep: Due,
    /// The lake has raised an alert, which a command that is about to end should still deliver.
    has_new_alert: AtomicBool,
    /// Of the streams and windows that are running, which a reload changes.
    running_config: watch::Sender<Arc<Config>>,
    schemas: Mutex<Schemas>,
    /// As of the start, when the Kafka sources chose how to share their work.
    single_process_streams: Arc<BTreeMap<String, String>>,
    watchers: watchers::Watchers,
    recent: recent::Recent,
    /// The last checkpoint that an earlier process made.
    sealed_at_start: u64,
    outbox: Arc<Outbox>,
    /// By sink.
    refused: BTreeMap<String, Arc<Refused>>,
    budget: Arc<Budget>,
    /// Ends the consumers' pauses between tries.
    hurry: watch::Sender<()>,
    /// Why the gateway cannot go on, if so.
    failure: watch::Sender<Option<String>>,
    _lock: Lock,
}

impl Gateway {
    /// Needs no network. It blocks, so it is called from outside `runtime`.
    pub fn start(
        config: Arc<Config>,
        lock: Lock,
        runtime: &Handle,
        has_sources: bool,
        clock: &Clock,
    ) -> Result<Arc<Self>> {
        let lake = config.lake.enabled.then(|| Lake::open(&config.lake, clock)).transpose()?;
        let host = host(&config, clock)?;
        let flow = prepare(&config, &host)?;
        let damaged = damage::in_records(&config.data_dir)?;
        for damage in &damaged {
            damage.set_aside(None)?;
            tracing::error!("{damage}");
        }
        let state = PipelineState::load(&config.data_dir)?;
        let lake_has = Progress::load(&config.data_dir)?.delivered.get(&Consumer::lake()).copied();
        runtime.block_on(schemas::admit(
            &config,
            lake.as_ref(),
            &flow,
            lake_has.is_some_and(|has| has < state.checkpoint),
        ))?;
        if lake.is_none() && lake_has.is_some() {
            let pending: u64 = Status::from_disk(&config)?.streams.values().map(|stream| stream.pending).sum();
            ensure!(
                pending == 0,
                "the lake is turned off, but {pending} events still wait for it; deliver them first with --once, to a local lake.url if need be"
            );
        }

        let (monitor, budget) = (Monitor::new(clock), Arc::new(Budget::new(config.disk_limit.0)));
        let hurry = watch::Sender::default();
        warn_of_removed_sinks(&config.data_dir, |name| config.sinks.contains_key(name))?;
        let mut sinks = Vec::new();
        let mut refused = BTreeMap::new();
        for (name, sink) in &config.sinks {
            let health = monitor.part(Consumer::sink(name).name());
            sinks.push((name, sink.open(Retry::new(&health, &hurry, clock))?));
            let rows = Refused::open(&config.data_dir, name, &**sink, state.checkpoint, budget.clone(), health, clock)?;
            refused.insert(name.clone(), rows);
        }
        let outbox = Outbox::open(&config.data_dir, &state, &consumers(&config), budget.clone(), clock)?;
        monitor.add(outbox.health.clone());
        outbox.health.count("damaged", damaged.len() as u64);
        let (source_state_log, memory) =
            SourceStateLog::open(&config.data_dir).context("cannot read what the sources remember")?;
        let (journal, _) = Journal::open(
            &config.data_dir,
            &state.cursor,
            Recovered::new(memory, &state.totals),
            budget.clone(),
            monitor.part("journal"),
            clock,
        )?;
        let pipeline = PipelineHandle::new(journal.clone());
        let handle = pipeline.clone();
        let take_report = Box::new(move || {
            futures::executor::block_on(handle.commands.catch_up()).context("the pipeline has stopped")?;
            Ok(handle.stats.take_load_report())
        });
        let gateway = Arc::new(Self {
            clock: clock.clone(),
            running_core: watch::Sender::new(config.core.clone()),
            loader: Loader::new(journal.clone(), take_report, config.sources.values().map(|source| &**source)).into(),
            pipeline,
            schemas: flow.schemas().into(),
            single_process_streams: flow.single_process_streams(&config.windows).into(),
            watchers: Default::default(),
            recent: Default::default(),
            sealed_at_start: state.checkpoint,
            started_at: now_micros(),
            running_config: watch::Sender::new(config.clone()),
            config: config.clone(),
            journal,
            monitor,
            stop: CancellationToken::new(),
            runtime: runtime.clone(),
            host,
            lake,
            upkeep: Due::default(),
            has_new_alert: false.into(),
            outbox,
            refused,
            budget,
            hurry,
            failure: watch::Sender::default(),
            _lock: lock,
        });

        let feeds = sinks.into_iter().map(|(name, sink)| gateway.start_sink(name, sink)).collect::<Result<_>>()?;
        if let Some(lake) = gateway.lake.clone() {
            let (tables, health): (Vec<_>, _) =
                (flow.schemas().into_keys().collect(), gateway.monitor.part(Consumer::lake().name()));
            let writer = lake::Writer::new(
                lake.clone(),
                &config.gateway,
                gateway.outbox.clone(),
                health,
                gateway.upkeep.clone(),
                Some(gateway.alert_raiser()),
            );
            let (upkeep, all) = (Upkeep::new(lake, &config.gateway, gateway.monitor.part("upkeep")), tables.clone());
            gateway.spawn("lake", |gateway| gateway.runtime.block_on(writer.run(gateway.hurry.subscribe(), tables)))?;
            gateway.spawn("upkeep", |gateway| gateway.runtime.block_on(upkeep.run(gateway.upkeep.clone(), all)))?;
        }
        gateway.spawn("clock", |gateway| gateway.runtime.block_on(gateway.watch_clock()))?;
        gateway.start_pipeline(flow, state, source_state_log, feeds, has_sources)?;
        Ok(gateway)
    }

    fn alert_raiser(self: &Arc<Self>) -> lake::RaiseAlert {
        let gateway = self.clone();
        Box::new(move |rule, key, message| {
            let mut entry = Entry::new(&"lake".into(), &gateway.clock);
            entry.push_alert(rule, key, message);
            gateway.has_new_alert.store(true, Relaxed);
            let receipt = gateway.journal.append(|_| entry);
            // A journal that fails says so itself, and the alert's message is in the log too.
            Box::pin(async { _ = receipt.durable().await })
        })
    }

    /// Returns the queue by which new rows reach it.
    fn start_sink(self: &Arc<Self>, name: &str, sink: Box<dyn Sink>) -> Result<Arc<Feed>> {
        let feed = Arc::new(Feed::new(self.config.sinks[name].routes(), &*sink, self.sealed_at_start));
        let refused = self.refused[name].clone();
        let driver = Driver::new(
            sink,
            feed.clone(),
            self.outbox.clone(),
            refused,
            self.pipeline.checkpoints.clone(),
            &self.hurry,
        );
        self.spawn("sink", |gateway| gateway.runtime.block_on(driver.run()))?;
        Ok(feed)
    }

    fn start_pipeline(
        self: &Arc<Self>,
        flow: Flow,
        state: PipelineState,
        memory: SourceStateLog,
        feeds: Vec<Arc<Feed>>,
        has_sources: bool,
    ) -> Result<()> {
        let config = &self.config;
        let routed = || config.sinks.values().flat_map(|sink| sink.routes()).map(|(table, _)| table.clone()).collect();
        let settings = pipeline::Settings {
            gateway: config.gateway.clone(),
            data_dir: config.data_dir.clone(),
            checkpoint_every: config.lake.commit_every,
            wanted: self.lake.is_none().then(routed),
            has_sources,
        };
        let (to_outbox, messages) = std::sync::mpsc::sync_channel(QUEUED_BATCHES);
        let reader = self.journal.reader(state.cursor.position);
        let gateway = self.clone();
        let tap: pipeline::Tap = Box::new(move |checkpoint, rows| {
            feeds.iter().for_each(|feed| feed.offer(checkpoint, rows));
            gateway.watchers.offer(rows);
            if gateway.config.http.is_some() {
                gateway.recent.offer(rows);
            }
        });
        let (journal, monitor, outlets) =
            (self.journal.clone(), self.monitor.clone(), Outlets { tap, outbox: to_outbox });
        let pipeline = Pipeline::new(settings, flow, state, journal, monitor, self.pipeline.clone(), outlets)?;
        let mut checkpointer = Checkpointer::new(self.outbox.clone(), self.journal.clone(), memory);
        let (to_disk, compressed) = std::sync::mpsc::sync_channel(0);
        self.spawn("outbox", move |_| {
            compressed.into_iter().for_each(|checkpoint| checkpointer.store(checkpoint));
            Ok(())
        })?;
        self.spawn("compressor", move |gateway| {
            let ask_for_seal = |number| gateway.pipeline.checkpoints.request(number);
            // Sending fails only once the outbox has failed, which ends the process.
            compress(messages, gateway.sealed_at_start, ask_for_seal, |checkpoint| _ = to_disk.send(checkpoint))
        })?;
        self.spawn("pipeline", |_| pipeline.run(reader))
    }

    /// Runs a part without which the gateway cannot go on. All that was acknowledged is on disk, so
    /// the safe answer to its failure is to end the process.
    fn spawn(
        self: &Arc<Self>,
        name: &'static str,
        part: impl FnOnce(&Self) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let gateway = self.clone();
        let run = move || {
            let outcome = std::panic::catch_unwind(AssertUnwindSafe(|| part(&gateway)))
                .unwrap_or_else(|_| Err(anyhow!("a bug in edgehost")));
            if let Err(error) = outcome {
                gateway.fail(format!("the {name} stopped: {}", describe(&error)));
            }
        };
        std::thread::Builder::new().name(name.into()).stack_size(THREAD_STACK_BYTES).spawn(run)?;
        Ok(())
    }

    fn fail(&self, why: String) {
        self.failure.send_modify(|first| _ = first.get_or_insert(why));
    }

    /// Resolves if the gateway cannot go on.
    pub async fn failed(&self) -> anyhow::Error {
        let why = self.failure.subscribe().wait_for(Option::is_some).await.ok().and_then(|why| why.clone());
        anyhow!(why.unwrap_or_default())
    }

    /// The consumers that lack checkpoint `number`, and the sinks that hold refused rows to send again.
    fn behind(&self, number: u64) -> BTreeSet<Consumer> {
        // A sink takes note of its refusals before it is done with their checkpoint, so progress is read first.
        let delivered = self.outbox.progress().borrow().delivered.clone();
        let lacking = delivered.into_iter().filter(|(_, delivered)| *delivered < number).map(|(consumer, _)| consumer);
        let holding = self.refused.iter().filter(|(_, refused)| refused.counts().held > 0);
        lacking.chain(holding.map(|(name, _)| Consumer::sink(name))).collect()
    }

    /// What is down and keeps checkpoint `number` from being delivered, once nothing else is still
    /// at work on it.
    fn obstacle(&self, number: u64) -> Option<String> {
        let reports = self.monitor.reports();
        let down = |name: &str| {
            reports.get(name).filter(|it| it.state == health::State::Down).map(|it| format!("{name}: {}", it.detail))
        };
        let reasons: Option<Vec<String>> = self.behind(number).iter().map(|it| down(it.name())).collect();
        down("outbox").or(reasons.filter(|reasons| !reasons.is_empty()).map(|reasons| reasons.join("; ")))
    }

    /// Waits until `is_done`. It fails once an obstacle to checkpoint `number` has stood for `patience`.
    async fn wait_until(
        &self,
        patience: Duration,
        number: impl Fn() -> u64,
        mut is_done: impl FnMut() -> bool,
    ) -> Result<()> {
        let mut unhindered_at = Instant::now();
        while !is_done() {
            match self.obstacle(number()) {
                Some(why) if unhindered_at.elapsed() >= patience => bail!(why),
                Some(_) => {}
                None => unhindered_at = Instant::now(),
            }
            if let Ok(failure) = tokio::time::timeout(Duration::from_millis(20), self.failed()).await {
                return Err(failure);
            }
        }
        Ok(())
    }

    /// Waits until the lake and every sink have all that is in the journal now.
    pub async fn settle(&self, patience: Duration) -> Result<()> {
        self.hurry.send_replace(());
        let (mut flushed, number) = (self.pipeline.commands.flush(), std::sync::OnceLock::new());
        let is_delivered = || {
            _ = flushed.try_recv().map(|flushed| number.set(flushed));
            number.get().is_some_and(|number| self.behind(*number).is_empty())
        };
        self.wait_until(patience, || number.get().copied().unwrap_or(0), is_delivered).await
    }

    /// Lets the work on the lake that no event waits for finish, for a process that would always end before it does.
    pub async fn tidy(&self) {
        let state_of = |part: &str| self.monitor.reports().get(part).map(|report| report.state);
        let lake_state = || state_of(Consumer::lake().name());
        let is_correcting_times = || {
            self.journal.unset_clock().is_pending()
                && ![lake_state(), state_of(clock::PART)].contains(&Some(health::State::Down))
        };
        let is_done = || {
            lake_state() != Some(health::State::Starting) && self.upkeep.borrow().is_empty() && !is_correcting_times()
        };
        _ = self.wait_until(Duration::ZERO, || 0, is_done).await;
        if self.has_new_alert.swap(false, Relaxed) {
            _ = self.settle(control::PATIENCE).await;
        }
    }

    /// Waits for room in the journal, for a sender that would rather fail than wait out an outage.
    pub async fn room(&self, size_bytes: usize, patience: Duration) -> Result<()> {
        let sealed = self.outbox.sealed();
        tokio::select! {
            () = self.journal.room(size_bytes) => Ok(()),
            hindered = self.wait_until(patience, || *sealed.borrow(), || false) => hindered.context("the backlog has used up disk_limit"),
            () = self.only_kept_rows_remain(patience) => {
                bail!("refused rows have used up disk_limit; `edgehost refused` sends them again or lets them go")
            }
        }
    }
}
