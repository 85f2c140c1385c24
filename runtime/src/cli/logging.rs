//! The log, on stderr. Libraries stay silent: their errors reach it through ours, without secrets.

use std::io::{IsTerminal, stderr};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::debug_fn;
use tracing_subscriber::prelude::*;

use super::print::shown;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    /// One object a line
    Json,
}

pub fn start(format: Format) {
    let level = std::env::var("EDGEHOST_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(Level::INFO);
    let layer = tracing_subscriber::fmt::layer().with_writer(stderr).with_target(false).log_internal_errors(false);
    let layer = match format {
        Format::Json => layer.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed(),
        // The other fields repeat the message, for programs.
        Format::Text => layer
            .with_ansi(stderr().is_terminal())
            .fmt_fields(debug_fn(|out, field, value| match field.name() {
                "message" => out.write_str(&shown(&format!("{value:?}"))),
                _ => Ok(()),
            }))
            .boxed(),
    };
    tracing_subscriber::registry().with(layer).with(Targets::new().with_target("edgehost", level)).init();
}

/// The last word of a command that failed.
pub fn fatal(format: Format, why: &str) {
    match format {
        Format::Text => eprintln!("error: {}", shown(why)),
        Format::Json => tracing::error!("{why}"),
    }
}
