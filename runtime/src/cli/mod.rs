//! The command line. Results go to stdout and logs to stderr.

mod audit;
mod check;
mod init;
mod journal;
mod load;
mod plugin;
mod print;
mod replay;
mod report;
mod rows;
mod run;
mod show;
mod status;
mod tail;

use std::io::{ErrorKind, IsTerminal};
use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, Subcommand};
use tokio::runtime::{Handle, Runtime};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::{Config, ConfigError};
use crate::lake::Lake;
use crate::support::{describe, process};

/// Takes sensor events, runs WebAssembly plugins on them, and lands each in a Delta lake exactly once.
///
/// With no command, it runs the gateway. Exit codes: 0 done, 1 failed, 2 wrong usage or config.
#[derive(Parser)]
#[command(name = "edgehost", version, arg_required_else_help = true)]
struct Cli {
    /// A config file; each further one is laid over those before it
    #[arg(short, long, value_name = "FILE", global = true)]
    config: Vec<PathBuf>,
    #[command(flatten)]
    run: run::Args,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Write a working config
    Init(init::Args),
    /// Check the config and its plugins, and print the resulting columns; uses no network
    Check,
    /// Load CSV, JSON, NDJSON or Parquet files into a stream
    Load(load::Args),
    /// Print the newest rows of a table in the lake
    Show(show::Args),
    /// Print a table's rows as the running gateway makes them
    Tail(tail::Args),
    /// Sum up a table in the lake, as Markdown or as a page with charts
    Report(report::Args),
    /// Print what became of each stream's events, and how each part is doing
    Status(status::Args),
    /// Prove from the lake itself that every event is accounted for, once
    Audit(audit::Args),
    /// Rebuild a stream's silver and rejects from bronze, with today's config and plugins
    Replay(replay::Args),
    /// Look for damage in the journal and the outbox, and set it aside
    #[command(subcommand)]
    Journal(journal::Command),
    /// Write, test and compare plugins
    #[command(subcommand)]
    Plugin(plugin::Command),
}

/// It lives as long as the process, whose threads use it to the end.
fn runtime() -> Result<&'static Handle> {
    let workers = std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 4));
    let runtime: Runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
    Ok(Box::leak(Box::new(runtime)).handle())
}

fn open_lake(config: &Config) -> Result<Lake> {
    if !config.lake.enabled {
        return Err(
            ConfigError("this config has the lake turned off; use that of a worker that writes it".into()).into()
        );
    }
    Lake::open(&config.lake)
}

/// Libraries stay silent: their errors reach the log through ours, without secrets.
fn start_logging() {
    let level = std::env::var("EDGEHOST_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(Level::INFO);
    let format = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false);
    tracing_subscriber::registry().with(format).with(Targets::new().with_target("edgehost", level)).init();
}

fn dispatch(Cli { config, run, command }: Cli) -> Result<()> {
    let Some(command) = command else { return run::run(Config::load(&config)?.into(), &run) };
    if run.once || run.simulate.is_some() {
        return Err(ConfigError("--simulate and --once are for running the gateway, with no command".into()).into());
    }
    match command {
        Command::Init(args) => init::run(&args),
        Command::Check => check::run(&Config::load(&config)?),
        Command::Load(args) => load::run(Config::load(&config)?.into(), &args),
        Command::Show(args) => show::run(&Config::load(&config)?, &args),
        Command::Tail(args) => tail::run(&config, &args),
        Command::Report(args) => report::run(&Config::load(&config)?, &args),
        Command::Status(args) => status::run(&config, &args),
        Command::Audit(args) => audit::run(&Config::load(&config)?, &args),
        Command::Replay(args) => replay::run(&Config::load(&config)?, &args),
        Command::Journal(command) => journal::run(&Config::load_data_dir(&config)?, &command),
        Command::Plugin(command) => plugin::run(&config, command),
    }
}

/// Returns the exit code.
pub fn run() -> u8 {
    let cli = Cli::parse();
    start_logging();
    process::keep_heaps_small();
    process::raise_open_file_limit();
    match dispatch(cli) {
        Ok(()) => 0,
        // The reader of stdout has seen enough, as `head` does.
        Err(error)
            if error.chain().count() == 1
                && error.downcast_ref::<std::io::Error>().is_some_and(|it| it.kind() == ErrorKind::BrokenPipe) =>
        {
            0
        }
        Err(error) => {
            eprintln!("error: {}", describe(&error));
            if error.is::<ConfigError>() { 2 } else { 1 }
        }
    }
}
