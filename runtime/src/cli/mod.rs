//! The command line. Results go to stdout and logs to stderr.

mod audit;
mod check;
mod init;
mod journal;
mod load;
mod logging;
mod manual;
mod owner;
mod plugin;
mod print;
mod reach;
mod refused;
mod replay;
mod report;
mod rows;
mod run;
mod show;
mod status;
mod systemd;
mod tail;

use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, Subcommand};
use tokio::runtime::{Handle, Runtime};

use crate::clients::tls;
use crate::config::ConfigError;
use crate::gateway::{Config, config_schema};
use crate::lake::Lake;
use crate::support::clock::Clock;
use crate::support::text::is_command;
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
    /// How the log on stderr is written
    #[arg(long, value_name = "FORMAT", value_enum, global = true, env = "EDGEHOST_LOG_FORMAT", default_value = "text")]
    log_format: logging::Format,
    #[command(flatten)]
    run: run::Args,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Write a working config, from an example or from a sample of your events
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
    /// List the rows that a sink's destination refused, send them again, or let them go
    Refused(refused::Args),
    /// Look for damage in the journal and the outbox, and set it aside
    #[command(subcommand)]
    Journal(journal::Command),
    /// Write, test and compare plugins
    #[command(subcommand)]
    Plugin(plugin::Command),
    /// Print the JSON Schema of the config, for editors
    Schema,
    /// Print a script that completes commands and options in a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, in roff
    Man,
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
    Lake::open(&config.lake, &Clock::system())
}

fn dispatch(Cli { config, run, command, .. }: Cli) -> Result<()> {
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
        Command::Refused(args) => refused::run(&Config::load(&config)?.into(), &args),
        Command::Journal(command) => journal::run(&Config::load_data_dir(&config)?, &command),
        Command::Plugin(command) => plugin::run(&config, command),
        Command::Schema => Ok(print::line(config_schema().trim_end())?),
        Command::Completions { shell } => Ok(manual::completions(shell)?),
        Command::Man => Ok(manual::man()?),
    }
}

/// Returns the exit code.
pub fn run() -> u8 {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        // Its message quotes the arguments, which may be the names of other people's files.
        Err(error) if error.use_stderr() && std::env::args_os().any(|it| it.to_string_lossy().contains(is_command)) => {
            eprint!("{}", print::shown(&error.to_string()));
            return 2;
        }
        Err(error) => error.exit(),
    };
    logging::start(cli.log_format);
    tls::install_provider();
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
            logging::fatal(&describe(&error));
            if error.is::<ConfigError>() { 2 } else { 1 }
        }
    }
}
