//! The log, on stderr. Libraries stay silent: their errors reach it through ours, without secrets.

use std::io::{IsTerminal, Write, stderr};
use std::sync::OnceLock;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::debug_fn;
use tracing_subscriber::prelude::*;

use super::print::shown;

static FORMAT: OnceLock<Format> = OnceLock::new();

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    // A variable that is set to nothing counts as not set.
    #[value(alias = "")]
    Text,
    /// One object a line
    Json,
}

/// JSON escapes only some of what a terminal obeys. Each line comes in one write.
struct ShownLines;

impl Write for ShownLines {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        stderr().write_all(shown(&String::from_utf8_lossy(line)).as_bytes()).map(|()| line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

pub fn start(format: Format) {
    _ = FORMAT.set(format);
    let level = std::env::var("EDGEHOST_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(Level::INFO);
    let layer = tracing_subscriber::fmt::layer().with_writer(stderr).with_target(false).log_internal_errors(false);
    let layer = match format {
        Format::Json => layer
            .with_writer(|| ShownLines)
            .json()
            .flatten_event(true)
            .with_current_span(false)
            .with_span_list(false)
            .boxed(),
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

/// A command's remark that is no part of its result.
pub fn note(text: impl std::fmt::Display) {
    match FORMAT.get() {
        Some(Format::Json) => tracing::info!("{text}"),
        _ => eprintln!("{}", shown(&text.to_string())),
    }
}

/// The last word of a command that failed.
pub fn fatal(why: &str) {
    match FORMAT.get() {
        Some(Format::Json) => tracing::error!("{why}"),
        _ => eprintln!("error: {}", shown(why)),
    }
}
