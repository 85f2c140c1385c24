//! `edgehost tail`

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use arrow::ipc::reader::StreamReader;

use super::logging;
use super::rows::{Format, Printer};
use crate::config::ConfigError;
use crate::gateway::Config;
use crate::gateway::control::{self, Call, Request};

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
    call.answer::<Result<(), String>>()?.map_err(ConfigError)?;
    logging::note(format_args!("Rows of {} follow as they are made; Ctrl-C ends this.", args.table));
    let (mut printer, mut frame) = (Printer::new(args.format), Vec::new());
    while control::read_frame(&mut call.socket, &mut frame).unwrap_or(false) {
        let (skipped, rows) =
            frame.split_first_chunk().context("the running gateway is another version of edgehost")?;
        if let skipped @ 1.. = u64::from_le_bytes(*skipped) {
            logging::note(format_args!("({skipped} rows came too fast to be shown)"));
        }
        for batch in (!rows.is_empty()).then(|| StreamReader::try_new(rows, None)).transpose()?.into_iter().flatten() {
            let batch = batch?;
            (0..batch.num_rows()).try_for_each(|row| printer.row(&batch, row))?;
        }
        printer.flush()?;
    }
    bail!("the gateway has stopped")
}
