//! `edgehost plugin …`

mod diff;
mod fate;
mod new;
mod test;

use std::path::PathBuf;

use anyhow::Result;

use super::print;
use crate::plugin::standard;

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

pub fn run(config: &[PathBuf], command: Command) -> Result<()> {
    match command {
        Command::New(args) => new::run(&args),
        Command::Test(args) => test::run(config, &args),
        Command::Diff(args) => diff::run(config, &args),
        Command::List => standard::ALL.iter().try_for_each(|plugin| {
            print::line(format_args!("{}: {}", plugin.name, plugin.summary))?;
            print::table("  ", plugin.settings.iter().map(|(key, meaning)| [key, meaning]))?;
            Ok(print::line("")?)
        }),
    }
}

/// For clap: `NAME=VALUE`.
fn pair(text: &str) -> Result<(String, String), String> {
    text.split_once('=')
        .map(|(name, value)| (name.trim().to_owned(), value.trim().to_owned()))
        .ok_or_else(|| "expected NAME=VALUE".into())
}
