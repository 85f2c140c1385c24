//! `edgehost replay`: rebuilds a stream's silver and rejects, and migrates silver if its columns no longer fit.
//!
//! [`crate::gateway::replay`] does the rebuilding, and says why it is safe.

use std::ops::RangeInclusive;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use chrono::NaiveDate;

use super::print;
use crate::config::{ConfigError, find_stream};
use crate::gateway::replay::{Replay, ReplayReport};
use crate::gateway::{self, Config, Lock, table_schemas};
use crate::lake::{self, Lake};
use crate::model::table::TableName;
use crate::outbox::{Consumer, Outbox, PipelineState};
use crate::pipeline::Stream;
use crate::support::budget::Budget;
use crate::support::clock::Clock;
use crate::support::health::Health;

#[derive(clap::Args)]
pub struct Args {
    stream: String,
    #[command(flatten)]
    dates: Dates,
}

#[derive(clap::Args)]
pub struct Dates {
    /// The first ingest date, such as 2026-03-01
    #[arg(long, value_name = "DATE")]
    from: Option<NaiveDate>,
    /// The last ingest date
    #[arg(long, value_name = "DATE")]
    to: Option<NaiveDate>,
}

impl Dates {
    /// The chosen ingest dates. An end that was not given is open.
    pub fn range(&self) -> Result<RangeInclusive<NaiveDate>, ConfigError> {
        let first = self.from.unwrap_or(NaiveDate::MIN);
        let last = self.to.unwrap_or(NaiveDate::MAX);
        if first > last {
            return Err(ConfigError::new("--from is after --to"));
        }
        Ok(first..=last)
    }

    fn is_all(&self) -> bool {
        self.from.is_none() && self.to.is_none()
    }
}

pub fn run(config: &Config, args: &Args, clock: &Clock) -> Result<()> {
    super::owner::write_as_owner_of(&config.data_dir);
    let stream_config = find_stream(&config.streams, &args.stream).map_err(ConfigError::new)?;
    let lake = super::open_lake(config, clock)?;
    let stream = Stream::start(&args.stream, stream_config, &config.files, &gateway::host(config, clock)?)?;
    match super::runtime()?.block_on(replay(config, args, &lake, stream)) {
        Ok(()) => Ok(()),
        Err(error) if error.is::<ConfigError>() => Err(error),
        Err(error) => Err(anyhow!("cannot replay {} in {}: {}", args.stream, lake.name(), lake.describe(&error))),
    }
}

async fn replay(config: &Config, args: &Args, lake: &Lake, stream: Stream) -> Result<()> {
    let dates = args.dates.range()?;
    let silver = stream.tables.silver.name.clone();
    let migration_lock = match table_schemas::migration_reason(config, lake, &stream).await? {
        Some(why) => Some(prepare_migration(config, lake, &silver, &args.dates, &why).await?),
        None => None,
    };

    let Some(mut replay) = Replay::open(lake, stream).await? else {
        print::line(format_args!("{silver} does not exist yet, so there is nothing to rebuild"))?;
        return Ok(());
    };
    let bar = print::progress_bar(format!("replaying {}", args.stream));
    replay
        .build(dates, |progress| {
            bar.set_length(progress.total_bytes);
            bar.set_position(progress.done_bytes);
        })
        .await?;
    let report = replay.commit(&config.gateway).await?;
    drop(bar);

    if migration_lock.is_some() {
        table_schemas::forget(config, lake, &silver)?;
    }
    print_report(&args.stream, &report)
}

/// Makes sure that this gateway has no more rows with silver's old columns, and makes none while the lock is held.
///
/// Such rows could not be committed once the table has the new columns. `why` says how the columns differ.
async fn prepare_migration(config: &Config, lake: &Lake, silver: &TableName, dates: &Dates, why: &str) -> Result<Lock> {
    if !dates.is_all() {
        return Err(ConfigError::new(format!("{silver} must be rebuilt for all dates, since {why}")).into());
    }
    let lock = Lock::try_take(&config.data_dir)?
        .with_context(|| format!("the gateway is still making rows with the old columns ({why}); stop it first"))?;
    deliver_backlog(config, lake).await.context("the rows that wait on disk must reach the lake first")?;
    Ok(lock)
}

/// Commits to the lake all the checkpoints that wait in the outbox.
async fn deliver_backlog(config: &Config, lake: &Lake) -> Result<()> {
    let state = PipelineState::load(&config.data_dir)?;
    let budget = Arc::new(Budget::new(config.disk_limit.0));
    let outbox = Outbox::open(&config.data_dir, &state, &gateway::consumers(config), budget, &lake.clock)?;
    let mut delivered = outbox.delivered(&Consumer::lake());
    if delivered >= state.checkpoint {
        return Ok(());
    }
    let health = Health::new("lake", &lake.clock);
    let mut writer = lake::LakeWriter::new(lake.clone(), &config.gateway, outbox, health, Arc::default(), None);
    while delivered < state.checkpoint {
        delivered = writer.deliver(state.checkpoint).await?;
    }
    Ok(())
}

fn print_report(stream: &str, report: &ReplayReport) -> Result<()> {
    let ReplayReport { counts, not_passed } = report;
    print::line(format_args!("{stream}: replayed {} events: {counts}", counts.total()))?;
    if *not_passed > 0 {
        print::line(format_args!("{not_passed} events in bronze were left, since silver has not passed them"))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn day(day: u32) -> NaiveDate {
        NaiveDate::from_ymd_opt(2026, 3, day).unwrap()
    }

    #[test]
    fn both_dates_are_included_and_either_may_be_left_out() {
        assert_eq!(Dates { from: Some(day(2)), to: Some(day(2)) }.range().unwrap(), day(2)..=day(2));
        assert_eq!(Dates { from: None, to: Some(day(2)) }.range().unwrap(), NaiveDate::MIN..=day(2));
        assert_eq!(Dates { from: Some(day(2)), to: None }.range().unwrap(), day(2)..=NaiveDate::MAX);
    }

    #[test]
    fn dates_in_the_wrong_order_are_refused() {
        let error = Dates { from: Some(day(3)), to: Some(day(2)) }.range().unwrap_err();
        assert_eq!(error.to_string(), "--from is after --to");
    }
}
