//! A gateway whose parts take turns in a seeded order, where the real one gives each a thread.

use std::path::Path;
use std::sync::mpsc::{Receiver, sync_channel};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::runtime::Runtime;

use super::faults::{self, Plan};
use super::model::{CONFIG, Sender};
use super::store::Unreliable;
use crate::config::Config;
use crate::journal::{self, Journal, Reader, Receipt, Recovered};
use crate::lake::upkeep::Upkeep;
use crate::lake::{self, Lake};
use crate::model::table::TableName;
use crate::outbox::{Checkpointer, Consumer, MemoryLog, Message, Outbox, State, compress, damage};
use crate::pipeline::{self, Flow, Outlets, Pipeline, Remote};
use crate::plugin::Host;
use crate::support::budget::Budget;
use crate::support::health::{Health, Monitor};

/// The flow keeps the plugin compiled.
struct Shared {
    runtime: Runtime,
    host: Host,
    flow: parking_lot::Mutex<Option<Flow>>,
}

static SHARED: LazyLock<Shared> =
    LazyLock::new(|| Shared { runtime: Runtime::new().unwrap(), host: Host::new(None).unwrap(), flow: None.into() });

/// What outlives a crash.
pub struct Bench {
    pub config: Config,
    pub lake: Lake,
    has_upkeep: bool,
    _folder: tempfile::TempDir,
}

impl Bench {
    pub fn new(plan: &Plan) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let mut config = Config::parse(&[(Path::new("simulation.toml"), CONFIG.into())])?;
        config.data_dir = folder.path().to_owned();
        if plan.has_upkeep {
            (config.lake.upkeep.history, config.lake.upkeep.every_commits) = (Some(Duration::ZERO), 3);
            config.lake.upkeep.fewest_files = 2;
        }
        SHARED.flow.lock().get_or_insert_with(|| Flow::start(&config, &SHARED.host).unwrap());
        let lake = Lake::on(Arc::new(Unreliable::default()), "memory:///lake/".parse()?, &config.lake);
        Ok(Self { config, lake, has_upkeep: plan.has_upkeep, _folder: folder })
    }

    pub fn runtime(&self) -> &'static Runtime {
        &SHARED.runtime
    }
}

pub struct Gateway<'a> {
    bench: &'a Bench,
    journal: Journal,
    journal_writer: journal::Writer,
    /// For the requests after those that are acknowledged.
    receipts: Vec<Receipt>,
    reader: Reader,
    pipeline: Pipeline,
    remote: Remote,
    messages: Receiver<Message>,
    unsealed: Vec<Message>,
    checkpointer: Checkpointer,
    outbox: Arc<Outbox>,
    lake_writer: lake::Writer,
}

impl<'a> Gateway<'a> {
    pub fn start(bench: &'a Bench) -> Result<Self> {
        let (Config { data_dir, gateway, .. }, health) = (&bench.config, || Health::new("simulation"));
        damage::in_records(data_dir)?.iter().try_for_each(|damage| damage.set_aside(None))?;
        let (state, budget) = (State::load(data_dir)?, Arc::new(Budget::new(bench.config.disk_limit.0)));
        let outbox = Outbox::open(data_dir, &state, &[Consumer::lake()], budget.clone())?;
        let (memory_log, memory) = MemoryLog::open(data_dir)?;
        let (journal, journal_writer) =
            Journal::recover(data_dir, &state.cursor, Recovered::new(memory, &state.totals), budget, health())?;
        let settings = pipeline::Settings {
            gateway: gateway.clone(),
            data_dir: data_dir.clone(),
            checkpoint_every: Duration::from_secs(3600),
            wanted: None,
            has_sources: false,
        };
        let ((to_outbox, messages), remote) = (sync_channel(1000), Remote::new(journal.clone()));
        let (reader, outlets) =
            (journal.reader(state.cursor.position), Outlets { tap: Box::new(|_, _| ()), outbox: to_outbox });
        let flow = Flow::start(&bench.config, &SHARED.host)?;
        Ok(Self {
            pipeline: Pipeline::new(
                settings,
                flow,
                state,
                journal.clone(),
                Monitor::default(),
                remote.clone(),
                outlets,
            )?,
            lake_writer: lake::Writer::new(bench.lake.clone(), gateway, outbox.clone(), health(), Arc::default()),
            checkpointer: Checkpointer::new(outbox.clone(), journal.clone(), memory_log),
            outbox,
            bench,
            journal,
            journal_writer,
            receipts: Vec::new(),
            reader,
            remote,
            messages,
            unsealed: Vec::new(),
        })
    }

    fn send(&mut self, sender: &Sender) {
        let request = sender.acknowledged + self.receipts.len();
        if request < sender.requests() {
            self.receipts.push(self.journal.append(|memory| sender.entry(request, memory)));
        }
    }

    fn sync(&mut self, sender: &mut Sender) {
        if !self.receipts.is_empty() {
            self.journal_writer.turn();
            let outcomes = self.receipts.drain(..).map(|receipt| futures::executor::block_on(receipt.durable()));
            sender.acknowledged += outcomes.take_while(Result::is_ok).count();
            faults::trace(format_args!("{} requests are acknowledged", sender.acknowledged));
        }
    }

    fn process(&mut self, seals: bool) -> Result<()> {
        let _flushed = seals.then(|| self.remote.flush());
        self.pipeline.turn(&mut self.reader).map(drop)
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.unsealed.extend(self.messages.try_iter());
        let sealed = self.unsealed.iter().rposition(|it| matches!(it, Message::Seal(_))).map_or(0, |last| last + 1);
        let last = *self.outbox.sealed().borrow();
        compress(self.unsealed.drain(..sealed), last, |_| (), |checkpoint| self.checkpointer.store(checkpoint))
    }

    /// Whether the lake then has every checkpoint.
    fn deliver(&mut self) -> Result<bool> {
        let sealed = *self.outbox.sealed().borrow();
        Ok(SHARED.runtime.block_on(self.lake_writer.deliver(sealed))? == sealed)
    }

    fn tend(&self) -> Result<()> {
        let mut upkeep = Upkeep::new(self.bench.lake.clone(), "other", Health::new("upkeep"));
        SHARED.runtime.block_on(upkeep.tend(&TableName::of_stream("s")[faults::choose(2)]))
    }

    /// Until all is acknowledged and in the lake.
    pub fn work(mut self, sender: &mut Sender) -> Result<()> {
        while sender.acknowledged < sender.requests() {
            faults::take_failure();
            let outcome = match faults::choose(12) {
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
                _ if self.bench.has_upkeep => self.tend(),
                _ => Ok(()),
            };
            outcome.or_else(|error| if faults::take_failure() { Ok(()) } else { Err(error) })?;
            faults::step();
        }
        faults::calm();
        self.process(true)?;
        self.checkpoint()?;
        ensure!(self.deliver()?, "the lake lacks a checkpoint");
        Ok(())
    }
}
