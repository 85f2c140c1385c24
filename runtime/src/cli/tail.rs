//! `edgehost tail`: prints a table's rows as the running gateway makes them.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::logging;
use super::rows::{Format, Printer};
use crate::config::ConfigError;
use crate::gateway::Config;
use crate::gateway::control::{self, Call, Request, TailFrame};

#[derive(clap::Args)]
pub struct Args {
    /// bronze/STREAM, silver/STREAM, rejects/STREAM, gold/WINDOW or alerts
    table: String,
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
}

pub fn run(paths: &[PathBuf], args: &Args) -> Result<()> {
    let data_dir = Config::load_data_dir(paths)?;
    let mut call = Call::open(&data_dir, &Request::Tail { table: args.table.clone() })?.with_context(|| {
        format!("no gateway is running in {}; `edgehost show` prints what the lake has", data_dir.display())
    })?;
    let table_check: Result<(), String> = call.answer()?;
    table_check.map_err(ConfigError::new)?;
    logging::note(format_args!("Rows of {} follow as they are made; Ctrl-C ends this.", args.table));
    let mut printer = Printer::new(args.format);
    let mut frame = Vec::new();
    // An error on the socket also means that the gateway has stopped.
    while control::read_frame(&mut call.socket, &mut frame).unwrap_or(false) {
        print_frame(&mut printer, &TailFrame::parse(&frame)?)?;
    }
    bail!("the gateway has stopped")
}

fn print_frame(printer: &mut Printer, frame: &TailFrame<'_>) -> Result<()> {
    if frame.skipped_rows > 0 {
        logging::note(format_args!("({} rows came too fast to be shown)", frame.skipped_rows));
    }
    for batch in frame.batches()? {
        for row in 0..batch.num_rows() {
            printer.row(&batch, row)?;
        }
    }
    printer.flush()?;
    Ok(())
}
