//! Runs the gateway until a signal or, with `--once`, until the sources have nothing more.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::join_all;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::{info, warn};

use super::systemd;
use crate::console;
use crate::gateway::{Config, Gateway, Lock, Reloader, control};
use crate::journal::{Entry, Marker};
use crate::sources::{Source, simulate};
use crate::support::clock::Clock;
use crate::support::describe;

/// After a signal: for requests in flight, then for the lake and the sinks, then for Kafka's group.
/// Together they stay below the ten seconds that Docker allows.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(6);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);
/// Time for one more try at a lake or sink that was down.
const LAST_TRY: Duration = Duration::from_millis(1500);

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
struct Stop([Signal; 2]);

impl Stop {
    async fn requested(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    }
}

pub fn run(config: Arc<Config>, args: &Args) -> Result<()> {
    // A gateway that root is the first to start in this folder stays root's.
    if args.once || config.data_dir.join("lock").exists() {
        super::owner::write_as_owner_of(&config.data_dir);
    }
    let runtime = super::runtime()?;
    let listen_for = |kind| runtime.block_on(async { signal(kind) });
    let (mut stop, mut hangup) = (
        Stop([listen_for(SignalKind::terminate())?, listen_for(SignalKind::interrupt())?]),
        listen_for(SignalKind::hangup())?,
    );
    let in_use = || {
        format!(
            "another edgehost is using the data_dir {}; stop it, or give this one its own",
            config.data_dir.display()
        )
    };
    let lock = Lock::try_take(&config.data_dir)?.with_context(in_use)?;
    let reloader = Reloader::new(&config);
    let gateway = Gateway::start(config, lock, runtime, true, &Clock::system())?;
    control::serve(&gateway)?;
    let reload = reloader.start(&gateway)?;

    runtime.spawn(gateway.monitor.clone().keep_logging_repeats());

    let outcome = runtime.block_on(async {
        let (sources, shutdowns): (Vec<_>, Vec<_>) =
            open_sources(&gateway, args)?.into_iter().map(|source| (source.task, source.shutdown)).unzip();
        let mut sources = JoinSet::from_iter(sources);
        systemd::ready(&gateway);
        let shutdowns = || timeout(SHUTDOWN_TIMEOUT, join_all(shutdowns.into_iter().flatten()));
        tokio::select! {
            () = stop.requested() => {}
            failure = gateway.failed() => return Err(failure),
            outcome = finish_once(&gateway, &mut sources), if args.once => {
                _ = shutdowns().await;
                return outcome;
            }
            () = async { while hangup.recv().await.is_some() { _ = reload.try_send(()) } } => {}
        }
        systemd::stopping();
        info!("stopping; a second signal ends it at once, and loses nothing");
        tokio::select! {
            () = stop.requested() => {}
            () = shut_down(&gateway, sources) => drop(shutdowns().await),
        }
        Ok(())
    });
    gateway.monitor.log_repeats(true);
    outcome
}

/// Binds every listener before any takes an event, and says what the gateway is about to do.
fn open_sources(gateway: &Arc<Gateway>, args: &Args) -> Result<Vec<Source>> {
    let config = &gateway.config;
    let intake = gateway.intake(args.once, args.simulate.is_some());
    let mut sources = Vec::new();
    if let Some(http) = config.http.as_ref().filter(|_| !args.once) {
        sources.push(http.open(&intake, console::routes(gateway))?);
    }
    for (name, source) in &config.sources {
        sources.extend(source.open(name, &intake)?);
    }
    sources.extend(args.simulate.map(|rate| simulate::open(&intake, rate)).transpose()?);

    info!(
        "edgehost {} is gateway {:?}, with its data in {}",
        env!("CARGO_PKG_VERSION"),
        config.gateway,
        config.data_dir.display()
    );
    if config.lake.enabled {
        info!("lake: {}, committed every {:?}", config.lake, config.lake.commit_every);
    }
    for source in &sources {
        for note in &source.notes {
            info!("{note}");
        }
        if let Some(command) = &source.example {
            info!("try:\n  {command}");
        }
    }
    info!("ready");
    Ok(sources)
}

/// What the other sources took is committed even if one fails.
async fn finish_once(gateway: &Gateway, sources: &mut JoinSet<Result<()>>) -> Result<()> {
    let mut outcome = Ok(());
    while let Some(ended) = sources.join_next().await {
        outcome = outcome.and(ended?);
    }
    // A source that failed may have more for the open windows.
    if outcome.is_ok() && !gateway.config.windows.is_empty() {
        outcome = gateway
            .journal
            .append(|_| Entry::marked(&"clock".into(), Marker::End, &gateway.clock))
            .durable()
            .await
            .map_err(Into::into);
    }
    gateway.settle(control::PATIENCE).await.context("not all could be delivered; the next run goes on with it")?;
    gateway.tidy().await;
    outcome
}

async fn shut_down(gateway: &Gateway, sources: JoinSet<Result<()>>) {
    gateway.stop.cancel();
    _ = timeout(DRAIN_TIMEOUT, sources.join_all()).await;
    gateway.journal.close();
    match timeout(COMMIT_TIMEOUT, gateway.settle(LAST_TRY)).await.context("time is up").flatten() {
        Ok(()) => info!("stopped, with everything delivered"),
        Err(error) => warn!(
            "stopped; the rest is safe in {} for the next start ({})",
            gateway.config.data_dir.display(),
            describe(&error)
        ),
    }
}
