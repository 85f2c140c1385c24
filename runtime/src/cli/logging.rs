//! The log, on stderr.
//!
//! Libraries are not allowed to log. Their errors reach the log inside our own messages, from which secrets are
//! removed.

use std::io::{IsTerminal, Write, stderr};
use std::sync::OnceLock;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::debug_fn;
use tracing_subscriber::prelude::*;

use super::print::escape_controls;

static FORMAT: OnceLock<Format> = OnceLock::new();

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    // The alias lets an empty EDGEHOST_LOG_FORMAT count as not set.
    #[value(alias = "")]
    Text,
    /// One object a line
    Json,
}

/// Writes lines of JSON to stderr, and escapes the characters that a terminal obeys but JSON leaves as they are.
///
/// It relies on getting each line in one write.
struct EscapingStderr;

impl Write for EscapingStderr {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        let escaped = escape_controls(&String::from_utf8_lossy(line));
        stderr().write_all(escaped.as_bytes())?;
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Starts the log. It must be called once, before anything is logged.
pub fn start(format: Format) {
    _ = FORMAT.set(format);
    let level = std::env::var("EDGEHOST_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(Level::INFO);
    let layer = tracing_subscriber::fmt::layer().with_writer(stderr).with_target(false).log_internal_errors(false);
    let layer = match format {
        Format::Json => layer
            .with_writer(|| EscapingStderr)
            .json()
            .flatten_event(true)
            .with_current_span(false)
            .with_span_list(false)
            .boxed(),
        // Only the message is printed. The other fields repeat parts of it, for programs that read the JSON.
        Format::Text => layer
            .with_ansi(stderr().is_terminal())
            .fmt_fields(debug_fn(|out, field, value| match field.name() {
                "message" => out.write_str(&escape_controls(&format!("{value:?}"))),
                _ => Ok(()),
            }))
            .boxed(),
    };
    tracing_subscriber::registry().with(layer).with(Targets::new().with_target("edgehost", level)).init();
}

/// Writes to stderr a remark that is not part of a command's result.
pub fn note(text: impl std::fmt::Display) {
    match FORMAT.get() {
        Some(Format::Json) => tracing::info!("{text}"),
        _ => eprintln!("{}", escape_controls(&text.to_string())),
    }
}

/// Writes to stderr why a command has failed.
pub fn fatal(why: &str) {
    match FORMAT.get() {
        Some(Format::Json) => tracing::error!("{why}"),
        _ => eprintln!("error: {}", escape_controls(why)),
    }
}
