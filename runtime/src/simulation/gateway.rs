//! A gateway whose parts take turns in a seeded order, where the real one gives each a thread.

use std::path::Path;
use std::sync::mpsc::{Receiver, sync_channel};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio::sync::watch;

use super::faults::{self, FaultPlan};
use super::model::{CONFIG, SINK, START, Sender};
use super::sink::{Destination, UnreliableSink};
use super::store::UnreliableStore;
use crate::config::CoreConfig;
use crate::gateway::Config;
use crate::journal::{self, Journal, Reader, Receipt, Recovered};
use crate::lake::upkeep::Upkeep;
use crate::lake::{self, Lake};
use crate::model::table::TableName;
use crate::outbox::{Checkpointer, Consumer, Outbox, PipelineMessage, PipelineState, SourceStateLog, compress, damage};
use crate::pipeline::{self, Flow, Outlets, Pipeline, PipelineHandle};
use crate::plugin::Host;
use crate::sinks::refused::Refused;
use crate::sinks::{Driver, Feed};
use crate::support::budget::Budget;
use crate::support::clock::{Clock, ManualClock};
use crate::support::health::{Health, Monitor};

/// The sink's driver must be done within so many turns once nothing goes wrong.
const CALM_TURNS: usize = 200;
const LONGEST_TURN: Duration = Duration::from_secs(2);
/// It is a few turns, so that some checkpoints are cut because their time has come.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);

/// What all seeds share. The flow is kept only so that its plugin stays compiled.
///
/// A plugin's time limit is about real CPU time, so the host has the machine's clock.
struct Shared {
    runtime: Runtime,
    host: Host,
    flow: Mutex<Option<Flow>>,
}

static SHARED: LazyLock<Shared> = LazyLock::new(|| Shared {
    runtime: Runtime::new().unwrap(),
    host: Host::new(None, &Clock::system()).unwrap(),
    flow: None.into(),
});

/// What outlives a crash.
pub struct Environment {
    pub config: Config,
    pub clock: Clock,
    time: ManualClock,
    pub lake: Lake,
    pub destination: Arc<Mutex<Destination>>,
    has_upkeep: bool,
    _folder: tempfile::TempDir,
}

impl Environment {
    pub fn new(plan: &FaultPlan) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let text = format!("data_dir = {:?}\n{CONFIG}", folder.path());
        let mut config = Config::parse(&[(Path::new("simulation.toml"), text)])?;
        let time = ManualClock::new(START);
        let clock = time.clock();
        if plan.has_upkeep {
            config.lake.upkeep.history = Some(Duration::ZERO);
            config.lake.upkeep.every_commits = 3;
            config.lake.upkeep.min_files_to_merge = 2;
        }
        SHARED.flow.lock().get_or_insert_with(|| Flow::start(&config, &config.windows, &SHARED.host).unwrap());
        let lake = Lake::on(Arc::new(UnreliableStore::default()), "memory:///lake/".parse()?, &config.lake, &clock);
        Ok(Self {
            config,
            clock,
            time,
            lake,
            destination: Arc::default(),
            has_upkeep: plan.has_upkeep,
            _folder: folder,
        })
    }

    /// Moves the clock on by a time that the seed chooses.
    pub fn let_time_pass(&self, longest: Duration) {
        let millis = faults::choose(longest.as_millis() as usize);
        self.time.advance(Duration::from_millis(millis as u64));
    }

    pub fn runtime(&self) -> &'static Runtime {
        &SHARED.runtime
    }
}

pub struct Gateway<'a> {
    environment: &'a Environment,
    journal: Journal,
    journal_writer: journal::Writer,
    /// The receipts of the requests that were sent, and are not acknowledged yet.
    receipts: Vec<Receipt>,
    reader: Reader,
    pipeline: Pipeline,
    handle: PipelineHandle,
    messages: Receiver<PipelineMessage>,
    unsealed: Vec<PipelineMessage>,
    checkpointer: Checkpointer,
    outbox: Arc<Outbox>,
    lake_writer: lake::LakeWriter,
    /// The sink's driver, which runs until it next waits each time that it is polled.
    driver: LocalBoxFuture<'static, Result<()>>,
    refused: Arc<Refused>,
}

impl<'a> Gateway<'a> {
    pub fn start(environment: &'a Environment) -> Result<Self> {
        let CoreConfig { data_dir, gateway, .. } = &*environment.config.core;
        let clock = &environment.clock;
        let health = || Health::new("simulation", clock);
        for damage in damage::in_state_files(data_dir)? {
            damage.set_aside(None)?;
        }
        let state = PipelineState::load(data_dir)?;
        let budget = Arc::new(Budget::new(environment.config.disk_limit.0));
        let outbox = Outbox::open(data_dir, &state, &[Consumer::lake(), Consumer::sink(SINK)], budget.clone(), clock)?;
        let sink_config = &*environment.config.sinks[SINK];
        let refused = Refused::open(data_dir, SINK, sink_config, state.checkpoint, budget.clone(), health(), clock)?;
        let (source_state_log, source_state) = SourceStateLog::open(data_dir)?;
        let (journal, journal_writer) = Journal::recover(
            data_dir,
            &state.cursor,
            Recovered::new(source_state, &state.totals),
            budget,
            health(),
            clock,
        )?;
        let settings = pipeline::Settings {
            gateway: gateway.clone(),
            data_dir: data_dir.clone(),
            checkpoint_every: CHECKPOINT_EVERY,
            wanted: None,
            has_sources: false,
        };
        let (to_outbox, messages) = sync_channel(1000);
        let handle = PipelineHandle::new(journal.clone());
        let reader = journal.reader(state.cursor.position);
        let sink = Box::new(UnreliableSink::new(environment.destination.clone()));
        let feed = Arc::new(Feed::new(sink_config.routes(), &*sink, state.checkpoint));
        let driver = Driver::new(
            sink,
            feed.clone(),
            outbox.clone(),
            refused.clone(),
            handle.checkpoints.clone(),
            &watch::Sender::default(),
        );
        let outlets =
            Outlets { tap: Box::new(move |checkpoint, rows| feed.offer(checkpoint, rows)), outbox: to_outbox };
        let flow = Flow::start(&environment.config, &environment.config.windows, &SHARED.host)?;
        Ok(Self {
            pipeline: Pipeline::new(
                settings,
                flow,
                state,
                journal.clone(),
                Monitor::new(clock),
                handle.clone(),
                outlets,
            )?,
            lake_writer: lake::LakeWriter::new(
                environment.lake.clone(),
                gateway,
                outbox.clone(),
                health(),
                Arc::default(),
                None,
            ),
            checkpointer: Checkpointer::new(outbox.clone(), journal.clone(), source_state_log),
            driver: driver.run().boxed_local(),
            refused,
            outbox,
            environment,
            journal,
            journal_writer,
            receipts: Vec::new(),
            reader,
            handle,
            messages,
            unsealed: Vec::new(),
        })
    }

    fn send(&mut self, sender: &Sender) {
        let request = sender.acknowledged + self.receipts.len();
        if request < sender.requests() {
            self.receipts.push(self.journal.append(|state| sender.entry(request, state, &self.environment.clock)));
        }
    }

    fn sync(&mut self, sender: &mut Sender) {
        if !self.receipts.is_empty() {
            self.journal_writer.write_next_group();
            let outcomes = self.receipts.drain(..).map(|receipt| futures::executor::block_on(receipt.durable()));
            sender.acknowledged += outcomes.take_while(Result::is_ok).count();
            faults::trace(format_args!("{} requests are acknowledged", sender.acknowledged));
        }
    }

    fn process(&mut self, seals: bool) -> Result<()> {
        let _flushed = seals.then(|| self.handle.commands.flush());
        self.pipeline.catch_up(&mut self.reader).map(drop)
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.unsealed.extend(self.messages.try_iter());
        let sealed =
            self.unsealed.iter().rposition(|it| matches!(it, PipelineMessage::Seal(_))).map_or(0, |last| last + 1);
        let last = *self.outbox.sealed().borrow();
        compress(self.unsealed.drain(..sealed), last, |_| (), |checkpoint| self.checkpointer.store(checkpoint))
    }

    /// Lets the lake writer deliver. Returns whether the lake then has every checkpoint.
    fn deliver(&mut self) -> Result<bool> {
        let sealed = *self.outbox.sealed().borrow();
        Ok(SHARED.runtime.block_on(self.lake_writer.deliver(sealed))? == sealed)
    }

    fn drive_sink(&mut self) -> Result<()> {
        (&mut self.driver).now_or_never().unwrap_or(Ok(()))
    }

    fn drive_sink_until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        for _ in 0..CALM_TURNS {
            self.drive_sink()?;
            if is_done(self) {
                return Ok(());
            }
        }
        bail!("the sink never {what}")
    }

    /// Has the sink send all that it has, and then the operator's retry of what was kept.
    fn finish_sink(&mut self) -> Result<()> {
        let sealed = *self.outbox.sealed().borrow();
        let has_all = |gateway: &Self| gateway.outbox.delivered(&Consumer::sink(SINK)) == sealed;
        self.drive_sink_until("gets through its checkpoints", has_all)?;
        // Bad rows may stay held, as no later row shows that the destination works. The model finds any other.
        for _ in 0..CALM_TURNS {
            if self.refused.counts().held > 0 {
                self.drive_sink()?;
            }
        }
        let request = self.refused.ask_for_retry();
        self.drive_sink_until("ends a retry", |gateway| gateway.refused.outcome_of(&request).is_some())
    }

    fn run_pass(&self) -> Result<()> {
        let mut upkeep =
            Upkeep::new(self.environment.lake.clone(), "other", Health::new("upkeep", &self.environment.clock));
        SHARED.runtime.block_on(upkeep.run_pass(&TableName::of_stream("s")[faults::choose(2)]))
    }

    /// Gives the parts turns until every request is acknowledged, and delivered to the lake and the sink.
    pub fn work(mut self, sender: &mut Sender) -> Result<()> {
        while sender.acknowledged < sender.requests() {
            faults::take_failure();
            let outcome = match faults::choose(16) {
                0..3 => {
                    self.send(sender);
                    Ok(())
                }
                3..6 => {
                    self.sync(sender);
                    Ok(())
                }
                6 => self.process(false),
                7 | 8 => self.process(true).and_then(|()| self.checkpoint()),
                9 | 10 => self.deliver().map(drop),
                11..14 => self.drive_sink(),
                14 if faults::choose(4) == 0 => {
                    self.refused.ask_for_retry();
                    Ok(())
                }
                15 if self.environment.has_upkeep => self.run_pass(),
                _ => Ok(()),
            };
            outcome.or_else(|error| if faults::take_failure() { Ok(()) } else { Err(error) })?;
            self.environment.let_time_pass(LONGEST_TURN);
            faults::step();
        }
        self.process(true)?;
        self.checkpoint()?;
        for _ in 0..faults::choose(8) {
            self.drive_sink()?;
        }
        faults::calm();
        ensure!(self.deliver()?, "the lake lacks a checkpoint");
        self.finish_sink()
    }
}
