//! `edgehost show`

use anyhow::{Result, anyhow};

use super::logging;
use super::rows::{Format, Printer};
use crate::config::ConfigError;
use crate::gateway::Config;
use crate::lake::Lake;
use crate::lake::read::Contents;
use crate::model::table::TableName;
use crate::support::clock::Clock;

#[derive(clap::Args)]
pub struct Args {
    /// bronze/STREAM, silver/STREAM, rejects/STREAM, gold/WINDOW or alerts
    table: String,
    /// How many of the newest rows; 0 is all
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: usize,
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
}

/// Works on a table of the lake, which has no contents until it has rows.
pub fn with_table(
    config: &Config,
    table: &str,
    work: impl AsyncFnOnce(&TableName, Option<Contents>) -> Result<()>,
) -> Result<()> {
    let (lake, known) = (Lake::open(&config.lake, &Clock::system())?, config.find_table(table));
    // The lake may hold tables of streams that this config lacks.
    let name = known.clone().or_else(|why| table.parse().map_err(|_| ConfigError(why)))?;
    let done = super::runtime()?.block_on(async {
        let contents = Contents::list(&lake, &name).await?.filter(|contents| !contents.files.is_empty());
        if contents.is_none() {
            known.map_err(ConfigError)?;
            logging::note(format_args!("{name} in {} has no rows yet", lake.name()));
        }
        work(&name, contents).await
    });
    done.map_err(|error| match error.is::<ConfigError>() || error.is::<std::io::Error>() {
        true => error,
        false => anyhow!("cannot read {name} in {}: {}", lake.name(), lake.describe(&error)),
    })
}

pub fn run(config: &Config, args: &Args) -> Result<()> {
    with_table(config, &args.table, async |_, contents| {
        let (Some(contents), mut printer) = (contents, Printer::new(args.format)) else { return Ok(()) };
        if args.limit > 0 {
            contents.newest(args.limit).await?.iter().try_for_each(|(batch, row)| printer.row(batch, *row))?;
            return printer.flush();
        }
        for file in &contents.files {
            for batch in contents.read(file).await? {
                let batch = batch?;
                (0..batch.num_rows()).try_for_each(|row| printer.row(&batch, row))?;
            }
        }
        printer.flush()
    })
}
