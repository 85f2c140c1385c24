//! `edgehost journal inspect` and `repair`

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::print;
use crate::config::ByteSize;
use crate::gateway::Lock;
use crate::journal::inspect::{self, Segment};
use crate::journal::{Finding, Flaw, segments};
use crate::outbox::{self, PipelineState, damage};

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

fn describe(data_dir: &Path, Finding { segment, offset, size_bytes, flaw, .. }: &Finding) -> String {
    let what = match flaw {
        Flaw::Torn => "are a write that never finished, and was never acknowledged",
        Flaw::Header => "are a damaged header, which costs no record",
        Flaw::Damaged => "are damaged, and the records in them are lost",
    };
    format!("{}: {size_bytes} bytes at {offset} {what}", segments(data_dir).path(*segment).display())
}

fn row((number, segment): (&u64, &Segment)) -> [String; 5] {
    let events: Vec<_> = segment.events.iter().map(|(stream, count)| format!("{count} {stream}")).collect();
    let log = segment.log.clone().unwrap_or_default();
    [number.to_string(), ByteSize(segment.size_bytes).to_string(), log, segment.records.to_string(), events.join(", ")]
}

pub fn run(data_dir: &Path, command: &Command) -> Result<()> {
    ensure!(data_dir.is_dir(), "the data_dir {} does not exist", data_dir.display());
    if matches!(command, Command::Repair) {
        super::owner::write_as_owner_of(data_dir);
    }
    let in_use =
        || format!("a gateway is using {}; it passes over damage by itself, or stop it first", data_dir.display());
    let lock =
        matches!(command, Command::Repair).then(|| Lock::try_take(data_dir)?.with_context(in_use)).transpose()?;

    let mut in_outbox = damage::in_records(data_dir)?;
    let cursor = PipelineState::load(data_dir).map(|state| state.cursor).unwrap_or_default();
    in_outbox.iter().filter(|_| lock.is_some()).try_for_each(|damage| damage.set_aside(None))?;
    let checkpoints = outbox::checkpoints(data_dir);
    let numbers = checkpoints.list()?;
    for number in &numbers {
        let (rest, damage) = damage::open_checked(&checkpoints.path(*number))?;
        damage.iter().filter(|_| lock.is_some()).try_for_each(|damage| damage.set_aside(rest.as_ref()))?;
        in_outbox.extend(damage);
    }
    let journal = inspect::inspect(data_dir, &cursor)?;
    let findings = || journal.values().flat_map(|segment| &segment.findings);
    let is_whole = in_outbox.is_empty() && findings().all(|finding| finding.flaw == Flaw::Torn);

    if let Command::Inspect { json: true } = command {
        print::line(
            json!({"ok": is_whole, "segments": journal, "checkpoints": numbers.len(), "outbox_damage": in_outbox}),
        )?;
    } else {
        let header = ["segment", "size", "log", "records", "events not yet in a checkpoint"].map(String::from);
        print::table("", std::iter::once(header).chain(journal.iter().map(row)))?;
        print::line(format_args!("\n{} checkpoints wait in the outbox.", numbers.len()))?;
        findings().try_for_each(|finding| print::line(describe(data_dir, finding)))?;
        in_outbox.iter().try_for_each(print::line)?;
        is_whole.then(|| print::line("Nothing is damaged.")).transpose()?;
    }
    if lock.is_none() {
        ensure!(is_whole, "there is damage; `edgehost journal repair` sets it aside");
        return Ok(());
    }
    for (number, segment) in journal.iter().filter(|(_, segment)| !segment.findings.is_empty()) {
        inspect::repair(data_dir, *number, &segment.findings)?;
    }
    (!is_whole)
        .then(|| print::line("The damage is set aside, in the folder `damaged` beside each file."))
        .transpose()?;
    Ok(())
}
