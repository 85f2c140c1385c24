//! `edgehost replay`

use std::ops::RangeInclusive;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use chrono::NaiveDate;

use super::print;
use crate::config::{ConfigError, find_stream};
use crate::gateway::replay::Replay;
use crate::gateway::{self, Config, Lock, schemas};
use crate::lake::{self, Lake};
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
    pub fn range(&self) -> Result<RangeInclusive<NaiveDate>, ConfigError> {
        let range = self.from.unwrap_or(NaiveDate::MIN)..=self.to.unwrap_or(NaiveDate::MAX);
        if range.is_empty() { Err(ConfigError("--from is after --to".into())) } else { Ok(range) }
    }
}

/// Rows of the old columns could not be committed once the table has the new ones.
async fn deliver_backlog(config: &Config, lake: &Lake) -> Result<()> {
    let state = PipelineState::load(&config.data_dir)?;
    let budget = Arc::new(Budget::new(config.disk_limit.0));
    let outbox = Outbox::open(&config.data_dir, &state, &gateway::consumers(config), budget, &Clock::system())?;
    if outbox.delivered(&Consumer::lake()) >= state.checkpoint {
        return Ok(());
    }
    let mut writer = lake::Writer::new(
        lake.clone(),
        &config.gateway,
        outbox,
        Health::new("lake", &Clock::system()),
        Arc::default(),
        None,
    );
    while writer.deliver(state.checkpoint).await? < state.checkpoint {}
    Ok(())
}

async fn replay(config: &Config, args: &Args, lake: &Lake, stream: Stream) -> Result<()> {
    let (dates, table) = (args.dates.range()?, stream.tables.silver.name.clone());
    let mut lock = None;
    if let Some(why) = schemas::misfit(config, lake, &stream).await? {
        if args.dates.from.or(args.dates.to).is_some() {
            return Err(ConfigError(format!("{table} must be rebuilt for all dates, since {why}")).into());
        }
        let stop_it = || format!("the gateway is still making rows with the old columns ({why}); stop it first");
        lock = Some(Lock::try_take(&config.data_dir)?.with_context(stop_it)?);
        deliver_backlog(config, lake).await.context("the rows that wait on disk must reach the lake first")?;
    }
    let Some(mut replay) = Replay::open(lake, stream).await? else {
        return Ok(print::line(format_args!("{table} does not exist yet, so there is nothing to rebuild"))?);
    };
    let bar = print::progress_bar(format!("replaying {}", args.stream));
    replay
        .build(dates, |done_bytes, all_bytes| {
            bar.set_length(all_bytes);
            bar.set_position(done_bytes);
        })
        .await?;
    let outcome = replay.commit(&config.gateway).await?;
    drop(bar);
    if lock.is_some() {
        schemas::forget(config, lake, &table)?;
    }
    print::line(format_args!("{}: replayed {} events: {}", args.stream, outcome.counts.total(), outcome.counts))?;
    if outcome.not_passed > 0 {
        print::line(format_args!(
            "{} events in bronze were left, since silver has not passed them",
            outcome.not_passed
        ))?;
    }
    Ok(())
}

pub fn run(config: &Config, args: &Args) -> Result<()> {
    super::owner::write_as_owner_of(&config.data_dir);
    let settings = find_stream(&config.streams, &args.stream).map_err(ConfigError)?;
    let lake = super::open_lake(config)?;
    let stream = Stream::start(&args.stream, settings, &config.files, &gateway::host(config, &Clock::system())?)?;
    super::runtime()?.block_on(replay(config, args, &lake, stream)).map_err(|error| match error.is::<ConfigError>() {
        true => error,
        false => anyhow!("cannot replay {} in {}: {}", args.stream, lake.name(), lake.describe(&error)),
    })
}
