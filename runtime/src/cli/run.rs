//! Runs the gateway until a signal or, with `--once`, until the sources have nothing more.

use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::{BoxFuture, join_all};
use tokio::runtime::Handle;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::{info, warn};

use super::systemd;
use crate::console;
use crate::gateway::{Config, Gateway, Lock, MAX_OUTAGE, Reloader, control};
use crate::journal::{Entry, Marker};
use crate::sources::{Source, simulate};
use crate::support::clock::Clock;
use crate::support::describe;

// Stopping has three phases. Together, their timeouts stay below the ten seconds that Docker allows.
/// The time for the sources to finish the requests in flight.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);
/// The time for the lake and the sinks to take all that was accepted.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(6);
/// The time for the sources of external logs to leave their consumer groups.
const SOURCE_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// While the gateway stops, this leaves time for one more try at a lake or sink that was down.
const MAX_OUTAGE_WHEN_STOPPING: Duration = Duration::from_millis(1500);

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Feed each stream from its `simulate` table, and poll no outside service
    #[arg(long, value_name = "EVENTS_PER_S", num_args = 0..=1, default_missing_value = "20", value_parser = clap::value_parser!(u32).range(1..))]
    pub simulate: Option<u32>,
    /// Take what the sources have now, commit it and exit; opens no listener
    #[arg(long)]
    pub once: bool,
}

/// SIGTERM and Ctrl-C.
struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

struct Signals {
    stop: StopSignals,
    hangup: Signal,
}

impl Signals {
    /// From this call on, a signal is queued and no longer ends the process.
    fn listen(runtime: &Handle) -> Result<Self> {
        let _in_runtime = runtime.enter();
        let terminate = signal(SignalKind::terminate())?;
        let interrupt = signal(SignalKind::interrupt())?;
        let hangup = signal(SignalKind::hangup())?;
        Ok(Self { stop: StopSignals { terminate, interrupt }, hangup })
    }
}

pub fn run(config: Arc<Config>, args: &Args, clock: &Clock) -> Result<()> {
    // A gateway that root is the first to start in this folder stays root's.
    if args.once || config.data_dir.join("lock").exists() {
        super::owner::write_as_owner_of(&config.data_dir);
    }
    let runtime = super::runtime()?;
    let mut signals = Signals::listen(runtime)?;
    let lock = Lock::try_take(&config.data_dir)?.with_context(|| {
        let data_dir = config.data_dir.display();
        format!("another edgehost is using the data_dir {data_dir}; stop it, or give this one its own")
    })?;
    let reloader = Reloader::new(&config);
    let has_sources = true;
    let gateway = Gateway::start(config, lock, runtime, has_sources, clock)?;
    control::serve(&gateway)?;
    let request_reload = reloader.start(&gateway)?;
    runtime.spawn(gateway.monitor.clone().keep_logging_repeats());

    let result = runtime.block_on(run_sources(&gateway, args, &mut signals, &request_reload));
    gateway.monitor.log_repeats(true);
    result
}

/// Takes events until a signal comes, the gateway fails or `--once` is done.
async fn run_sources(
    gateway: &Arc<Gateway>,
    args: &Args,
    signals: &mut Signals,
    request_reload: &SyncSender<()>,
) -> Result<()> {
    let sources = open_sources(gateway, args)?;
    log_start(&gateway.config.at_start, &sources);
    let mut tasks = JoinSet::new();
    let mut shutdowns = Vec::new();
    for source in sources {
        tasks.spawn(source.task);
        shutdowns.extend(source.shutdown);
    }
    systemd::ready(gateway);

    tokio::select! {
        () = signals.stop.next() => {}
        failure = gateway.supervisor.failed() => return Err(failure),
        result = finish_once(gateway, &mut tasks), if args.once => {
            shut_down_sources(shutdowns).await;
            return result;
        }
        () = reload_on_hangup(&mut signals.hangup, request_reload) => {}
    }

    systemd::stopping();
    info!("stopping; a second signal ends it at once, and loses nothing");
    tokio::select! {
        () = signals.stop.next() => {}
        () = drain_and_deliver(gateway, tasks) => shut_down_sources(shutdowns).await,
    }
    Ok(())
}

/// Binds every listener. None takes an event before its task is spawned.
fn open_sources(gateway: &Arc<Gateway>, args: &Args) -> Result<Vec<Source>> {
    let config = &gateway.config.at_start;
    let intake = gateway.intake(args.once, args.simulate.is_some());
    let mut sources = Vec::new();
    if let Some(http) = &config.http
        && !args.once
    {
        sources.push(http.open(&intake, console::routes(gateway))?);
    }
    for (name, source) in &config.sources {
        sources.extend(source.open(name, &intake)?);
    }
    if let Some(events_per_second) = args.simulate {
        sources.push(simulate::open(&intake, events_per_second)?);
    }
    Ok(sources)
}

/// Says what the gateway is about to do.
fn log_start(config: &Config, sources: &[Source]) {
    info!(
        "edgehost {} is gateway {:?}, with its data in {}",
        env!("CARGO_PKG_VERSION"),
        config.gateway,
        config.data_dir.display()
    );
    if config.lake.enabled {
        info!("lake: {}, committed every {:?}", config.lake, config.lake.commit_every);
    }
    for source in sources {
        for note in &source.notes {
            info!("{note}");
        }
        if let Some(command) = &source.example {
            info!("try:\n  {command}");
        }
    }
    info!("ready");
}

async fn reload_on_hangup(hangup: &mut Signal, request_reload: &SyncSender<()>) {
    while hangup.recv().await.is_some() {
        // If the channel is full, a reload is about to start anyway.
        _ = request_reload.try_send(());
    }
}

/// Waits for the sources to end, and delivers what they took. If a source fails, what the others took is still
/// delivered, and the first failure is returned after that.
async fn finish_once(gateway: &Gateway, sources: &mut JoinSet<Result<()>>) -> Result<()> {
    let mut result = Ok(());
    while let Some(joined) = sources.join_next().await {
        let source_result = joined?;
        if result.is_ok() {
            result = source_result;
        }
    }
    // After a failure the windows stay open, because the source that failed may have more for them.
    if result.is_ok() && !gateway.config.at_start.windows.is_empty() {
        result = close_windows(gateway).await;
    }
    let delivery = &gateway.delivery;
    delivery.deliver_all(MAX_OUTAGE).await.context("not all could be delivered; the next run goes on with it")?;
    gateway.maintenance.finish(delivery).await;
    result
}

/// Marks the end of the input in the journal, which closes every open window.
async fn close_windows(gateway: &Gateway) -> Result<()> {
    let receipt = gateway.ingest.journal.append(|_| Entry::marked(&"clock".into(), Marker::End, &gateway.clock));
    Ok(receipt.durable().await?)
}

/// Stops taking events, and delivers as much as there is time for.
async fn drain_and_deliver(gateway: &Gateway, sources: JoinSet<Result<()>>) {
    gateway.ingest.stop_sources.cancel();
    _ = timeout(DRAIN_TIMEOUT, sources.join_all()).await;
    gateway.ingest.journal.close();
    let delivered = timeout(DELIVERY_TIMEOUT, gateway.delivery.deliver_all(MAX_OUTAGE_WHEN_STOPPING)).await;
    match delivered.context("time is up").flatten() {
        Ok(()) => info!("stopped, with everything delivered"),
        Err(error) => warn!(
            "stopped; the rest is safe in {} for the next start ({})",
            gateway.config.at_start.data_dir.display(),
            describe(&error)
        ),
    }
}

async fn shut_down_sources(shutdowns: Vec<BoxFuture<'static, ()>>) {
    _ = timeout(SOURCE_SHUTDOWN_TIMEOUT, join_all(shutdowns)).await;
}
