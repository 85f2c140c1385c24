//! `edgehost plugin`: the commands for writing, testing and comparing plugins.

mod diff;
mod new;
mod outcome;
mod test;

use std::path::PathBuf;

use anyhow::Result;

use super::print;
use crate::plugin::standard;
use crate::support::clock::Clock;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a plugin crate with a sample input and a test
    New(new::Args),
    /// Run a plugin on sample events, in the same host as a gateway
    Test(test::Args),
    /// Show which rows and alerts a changed config or plugin would change, over recorded bronze
    Diff(diff::Args),
    /// Show the standard plugins and their settings
    List,
}

pub fn run(config: &[PathBuf], command: Command, clock: &Clock) -> Result<()> {
    match command {
        Command::New(args) => new::run(&args),
        Command::Test(args) => test::run(config, &args, clock),
        Command::Diff(args) => diff::run(config, &args, clock),
        Command::List => list_standard_plugins(),
    }
}

fn list_standard_plugins() -> Result<()> {
    for plugin in standard::ALL {
        print::line(format_args!("{}: {}", plugin.name, plugin.summary))?;
        print::table("  ", plugin.settings.iter().map(|(key, meaning)| [key, meaning]))?;
        print::line("")?;
    }
    Ok(())
}

/// An argument of the form `NAME=VALUE`.
#[derive(Clone)]
struct NameValue {
    name: String,
    value: String,
}

impl NameValue {
    fn parse(text: &str) -> Result<Self, String> {
        let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
        Ok(Self { name: name.trim().to_owned(), value: value.trim().to_owned() })
    }
}
