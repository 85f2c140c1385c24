//! `edgehost journal inspect` and `repair`: look for damage in the journal and the outbox, and set it aside.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::print;
use crate::config::ByteSize;
use crate::gateway::Lock;
use crate::journal::inspect::{self, Segment};
use crate::journal::{Finding, Flaw, segments};
use crate::outbox::damage::{self, Damage};
use crate::outbox::{self, PipelineState};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print what the journal and the outbox hold, and exit with 1 if any of it is damaged
    Inspect {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Set the damage aside, and keep all the rest; the gateway must be stopped
    Repair,
}

pub fn run(data_dir: &Path, command: &Command) -> Result<()> {
    ensure!(data_dir.is_dir(), "the data_dir {} does not exist", data_dir.display());
    match command {
        Command::Inspect { json } => run_inspect(data_dir, *json),
        Command::Repair => run_repair(data_dir),
    }
}

fn run_inspect(data_dir: &Path, as_json: bool) -> Result<()> {
    let inspection = Inspection::of(data_dir, OutboxDamage::Leave)?;
    if as_json {
        inspection.print_json()?;
    } else {
        inspection.print_text(data_dir)?;
    }
    ensure!(inspection.is_whole(), "there is damage; `edgehost journal repair` sets it aside");
    Ok(())
}

fn run_repair(data_dir: &Path) -> Result<()> {
    super::owner::write_as_owner_of(data_dir);
    let _lock = Lock::try_take(data_dir)?.with_context(|| {
        format!("a gateway is using {}; it passes over damage by itself, or stop it first", data_dir.display())
    })?;
    let inspection = Inspection::of(data_dir, OutboxDamage::SetAside)?;
    inspection.print_text(data_dir)?;
    for (number, segment) in &inspection.segments {
        if !segment.findings.is_empty() {
            inspect::repair(data_dir, *number, &segment.findings)?;
        }
    }
    if !inspection.is_whole() {
        print::line("The damage is set aside, in the folder `damaged` beside each file.")?;
    }
    Ok(())
}

/// What an inspection does with the damage that it finds in the outbox.
#[derive(Clone, Copy, PartialEq)]
enum OutboxDamage {
    Leave,
    SetAside,
}

/// What the journal and the outbox hold.
struct Inspection {
    /// The journal's segments, by number.
    segments: BTreeMap<u64, Segment>,
    /// How many checkpoints wait in the outbox.
    checkpoints: usize,
    outbox_damage: Vec<Damage>,
}

impl Inspection {
    fn of(data_dir: &Path, on_damage: OutboxDamage) -> Result<Self> {
        let mut outbox_damage = damage::in_state_files(data_dir)?;
        let cursor = PipelineState::load(data_dir).map(|state| state.cursor).unwrap_or_default();
        if on_damage == OutboxDamage::SetAside {
            for damage in &outbox_damage {
                damage.set_aside(None)?;
            }
        }

        let checkpoints = outbox::checkpoints(data_dir);
        let numbers = checkpoints.list()?;
        for number in &numbers {
            let (intact_part, damage) = damage::open_checked(&checkpoints.path(*number))?;
            let Some(damage) = damage else { continue };
            if on_damage == OutboxDamage::SetAside {
                damage.set_aside(intact_part.as_ref())?;
            }
            outbox_damage.push(damage);
        }
        Ok(Self { segments: inspect::inspect(data_dir, &cursor)?, checkpoints: numbers.len(), outbox_damage })
    }

    fn findings(&self) -> impl Iterator<Item = &Finding> {
        self.segments.values().flat_map(|segment| &segment.findings)
    }

    /// Whether nothing is damaged. A torn write does not count as damage, because it was never acknowledged.
    fn is_whole(&self) -> bool {
        self.outbox_damage.is_empty() && self.findings().all(|finding| finding.flaw == Flaw::Torn)
    }

    fn print_json(&self) -> Result<()> {
        Ok(print::line(json!({
            "ok": self.is_whole(),
            "segments": self.segments,
            "checkpoints": self.checkpoints,
            "outbox_damage": self.outbox_damage,
        }))?)
    }

    fn print_text(&self, data_dir: &Path) -> Result<()> {
        let mut rows = vec![["segment", "size", "log", "records", "events not yet in a checkpoint"].map(String::from)];
        rows.extend(self.segments.iter().map(|(number, segment)| segment_row(*number, segment)));
        print::table("", rows)?;
        print::line(format_args!("\n{} checkpoints wait in the outbox.", self.checkpoints))?;
        for finding in self.findings() {
            print::line(describe(data_dir, finding))?;
        }
        for damage in &self.outbox_damage {
            print::line(damage)?;
        }
        if self.is_whole() {
            print::line("Nothing is damaged.")?;
        }
        Ok(())
    }
}

fn segment_row(number: u64, segment: &Segment) -> [String; 5] {
    let events: Vec<_> = segment.events.iter().map(|(stream, count)| format!("{count} {stream}")).collect();
    let log = segment.log.clone().unwrap_or_default();
    [number.to_string(), ByteSize(segment.size_bytes).to_string(), log, segment.records.to_string(), events.join(", ")]
}

fn describe(data_dir: &Path, finding: &Finding) -> String {
    let what = match finding.flaw {
        Flaw::Torn => "are a write that never finished, and was never acknowledged",
        Flaw::Header => "are a damaged header, which costs no record",
        Flaw::Damaged => "are damaged, and the records in them are lost",
    };
    let path = segments(data_dir).path(finding.segment);
    format!("{}: {} bytes at {} {what}", path.display(), finding.size_bytes, finding.offset)
}
