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

const EXIT_DONE: u8 = 0;
const EXIT_FAILED: u8 = 1;
/// The arguments or the config are wrong.
const EXIT_WRONG_USAGE: u8 = 2;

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

/// Starts an async runtime. It is never dropped, because the process's threads use it to the end.
fn runtime() -> Result<&'static Handle> {
    let workers = std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 4));
    let runtime: Runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
    Ok(Box::leak(Box::new(runtime)).handle())
}

fn open_lake(config: &Config, clock: &Clock) -> Result<Lake> {
    if !config.lake.enabled {
        let why = "this config has the lake turned off; use that of a worker that writes it";
        return Err(ConfigError::new(why).into());
    }
    Lake::open(&config.lake, clock)
}

fn dispatch(cli: Cli) -> Result<()> {
    let Cli { config: paths, run, command, .. } = cli;
    let clock = Clock::system();
    let Some(command) = command else { return run::run(Config::load(&paths)?.into(), &run, &clock) };
    if run.once || run.simulate.is_some() {
        return Err(ConfigError::new("--simulate and --once are for running the gateway, with no command").into());
    }
    match command {
        Command::Init(args) => init::run(&args, &clock),
        Command::Check => check::run(&Config::load(&paths)?, &clock),
        Command::Load(args) => load::run(Config::load(&paths)?.into(), &args, &clock),
        Command::Show(args) => show::run(&Config::load(&paths)?, &args, &clock),
        Command::Tail(args) => tail::run(&paths, &args),
        Command::Report(args) => report::run(&Config::load(&paths)?, &args, &clock),
        Command::Status(args) => status::run(&paths, &args, &clock),
        Command::Audit(args) => audit::run(&Config::load(&paths)?, &args, &clock),
        Command::Replay(args) => replay::run(&Config::load(&paths)?, &args, &clock),
        Command::Refused(args) => refused::run(&Config::load(&paths)?.into(), &args, &clock),
        Command::Journal(command) => journal::run(&Config::load_data_dir(&paths)?, &command),
        Command::Plugin(command) => plugin::run(&paths, command, &clock),
        Command::Schema => Ok(print::line(config_schema().trim_end())?),
        Command::Completions { shell } => Ok(manual::completions(shell)?),
        Command::Man => Ok(manual::man()?),
    }
}

/// Runs the command that the process's arguments name, and returns the exit code.
pub fn run() -> u8 {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        // The error's message quotes the arguments, which may be the names of other people's files.
        Err(error) if error.use_stderr() && arguments_could_control_terminal() => {
            eprint!("{}", print::escape_controls(&error.to_string()));
            return EXIT_WRONG_USAGE;
        }
        Err(error) => error.exit(),
    };
    logging::start(cli.log_format);
    tls::install_provider();
    process::keep_heaps_small();
    process::raise_open_file_limit();
    match dispatch(cli) {
        Ok(()) => EXIT_DONE,
        Err(error) if is_stdout_closed(&error) => EXIT_DONE,
        Err(error) => {
            logging::fatal(&describe(&error));
            if error.is::<ConfigError>() { EXIT_WRONG_USAGE } else { EXIT_FAILED }
        }
    }
}

fn arguments_could_control_terminal() -> bool {
    std::env::args_os().any(|argument| argument.to_string_lossy().contains(is_command))
}

/// Whether the error only says that the reader of stdout has seen enough, as `head` does. A broken pipe that comes
/// with a context is about something else.
fn is_stdout_closed(error: &anyhow::Error) -> bool {
    let has_context = error.chain().count() > 1;
    !has_context && error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}
