//! `edgehost show`: prints the newest rows of a table in the lake, or all of them.

use anyhow::{Result, anyhow};

use super::logging;
use super::rows::{Format, Printer};
use crate::config::ConfigError;
use crate::gateway::Config;
use crate::lake::Lake;
use crate::lake::read::TableSnapshot;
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

pub fn run(config: &Config, args: &Args, clock: &Clock) -> Result<()> {
    with_table(config, clock, &args.table, async |_, contents| {
        let Some(contents) = contents else { return Ok(()) };
        let mut printer = Printer::new(args.format);
        if args.limit == 0 {
            print_all_rows(&contents, &mut printer).await?;
        } else {
            for (batch, row) in contents.newest(args.limit).await? {
                printer.row(&batch, row)?;
            }
        }
        printer.flush()
    })
}

async fn print_all_rows(contents: &TableSnapshot, printer: &mut Printer) -> Result<()> {
    for file in &contents.files {
        for batch in contents.read(file).await? {
            let batch = batch?;
            for row in 0..batch.num_rows() {
                printer.row(&batch, row)?;
            }
        }
    }
    Ok(())
}

/// Finds in the lake the table that the user has named, and runs `work` on it.
///
/// `work` gets no contents if the table has no rows yet.
pub fn with_table(
    config: &Config,
    clock: &Clock,
    table: &str,
    work: impl AsyncFnOnce(&TableName, Option<TableSnapshot>) -> Result<()>,
) -> Result<()> {
    let lake = Lake::open(&config.lake, clock)?;
    // The lake may hold tables of streams that this config lacks. So it is an error that the config does not know a
    // table only if the lake has no rows of it either.
    let in_config = config.find_table(table);
    let name = match &in_config {
        Ok(name) => name.clone(),
        Err(why) => table.parse().map_err(|_| ConfigError::new(why.clone()))?,
    };
    let result = super::runtime()?.block_on(async {
        let contents = TableSnapshot::list(&lake, &name).await?.filter(|contents| !contents.files.is_empty());
        if contents.is_none() {
            in_config.map_err(ConfigError::new)?;
            logging::note(format_args!("{name} in {} has no rows yet", lake.name()));
        }
        work(&name, contents).await
    });
    match result {
        Ok(()) => Ok(()),
        // Wrong usage and a closed stdout keep their types, which decide the exit code.
        Err(error) if error.is::<ConfigError>() || error.is::<std::io::Error>() => Err(error),
        Err(error) => Err(anyhow!("cannot read {name} in {}: {}", lake.name(), lake.describe(&error))),
    }
}
