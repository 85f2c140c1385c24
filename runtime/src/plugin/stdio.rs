//! A plugin's stdout and stderr. What it prints goes to the log, within a limit. A panic's message is held back, and
//! becomes the reason in `rejects`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

use crate::support::clock::Clock;
use crate::support::health::Health;
use crate::support::text::printable;

/// A longer line is cut.
const MAX_LINE_BYTES: usize = 400;
const MAX_LINES_PER_PERIOD: u32 = 20;
const PERIOD: Duration = Duration::from_secs(10);

/// Receives what a plugin prints. All instances of a step share one, so that a restart does not reset the limit.
#[derive(Clone)]
pub struct GuestStdio(Arc<Mutex<LineLogger>>);

struct LineLogger {
    health: Health,
    clock: Clock,
    unfinished_line: Vec<u8>,
    period_start: Instant,
    lines_in_period: u32,
    /// What Rust's panic handler has printed during the current call.
    panic_message: Option<String>,
}

/// What a printed line is part of.
enum PrintedLine<'a> {
    /// A blank line, or Rust's advice on backtraces.
    Noise,
    /// The first line of a panic, from where its message starts.
    PanicStart(&'a str),
    Other,
}

impl<'a> PrintedLine<'a> {
    /// Recognises the words of Rust's standard library. The text has to be parsed, because a guest's panic reaches the
    /// host only as printed lines and a trap that has no message.
    fn classify(line: &'a str) -> Self {
        if line.trim().is_empty() || line.starts_with("note: run with `RUST_BACKTRACE") {
            Self::Noise
        } else if let Some(start) = line.find("panicked at ") {
            Self::PanicStart(&line[start..])
        } else if line.starts_with("memory allocation of") {
            Self::PanicStart(line)
        } else {
            Self::Other
        }
    }
}

impl LineLogger {
    fn write(&mut self, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            match piece.strip_suffix(b"\n") {
                Some(text) => {
                    self.extend_line(text);
                    self.end_line();
                }
                None => self.extend_line(piece),
            }
        }
    }

    fn extend_line(&mut self, text: &[u8]) {
        let room = MAX_LINE_BYTES - self.unfinished_line.len();
        self.unfinished_line.extend_from_slice(&text[..text.len().min(room)]);
    }

    fn end_line(&mut self) {
        let bytes = std::mem::take(&mut self.unfinished_line);
        let line = String::from_utf8_lossy(&bytes);
        match PrintedLine::classify(&line) {
            PrintedLine::Noise => {}
            PrintedLine::PanicStart(message) => self.panic_message = Some(message.to_owned()),
            PrintedLine::Other => match &mut self.panic_message {
                Some(message) if message.len() < MAX_LINE_BYTES => message.extend([" ", &line]),
                _ => self.log(&line),
            },
        }
    }

    fn log(&mut self, line: &str) {
        if self.clock.since(self.period_start) >= PERIOD {
            self.period_start = self.clock.instant();
            self.lines_in_period = 0;
        }
        if self.lines_in_period < MAX_LINES_PER_PERIOD {
            self.lines_in_period += 1;
            tracing::info!("{} says: {}", self.health.name(), printable(line));
        } else {
            self.health.fault(
                "lines_not_logged",
                format_args!("prints more than the limit of {MAX_LINES_PER_PERIOD} lines in {PERIOD:?}"),
            );
        }
    }
}

impl GuestStdio {
    pub fn new(health: Health, clock: &Clock) -> Self {
        Self(Arc::new(Mutex::new(LineLogger {
            health,
            clock: clock.clone(),
            unfinished_line: Vec::new(),
            period_start: clock.instant(),
            lines_in_period: 0,
            panic_message: None,
        })))
    }

    /// Ends the output of one call. Returns the panic's message, if the guest printed one.
    pub fn end_call(&self) -> Option<String> {
        let mut logger = self.0.lock();
        logger.end_line();
        logger.panic_message.take()
    }
}

impl OutputStream for GuestStdio {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.0.lock().write(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(4096)
    }
}

#[async_trait::async_trait]
impl Pollable for GuestStdio {
    async fn ready(&mut self) {}
}

impl IsTerminal for GuestStdio {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for GuestStdio {
    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }

    /// Only WASI 0.3 asks for this, and it is not linked.
    fn async_stream(&self) -> Box<dyn tokio::io::AsyncWrite + Send + Sync> {
        Box::new(tokio::io::sink())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::clock::ManualClock;

    fn print(stdio: &mut GuestStdio, text: &str) {
        stdio.write(Bytes::copy_from_slice(text.as_bytes())).unwrap();
    }

    #[test]
    fn a_panic_s_lines_become_one_message_for_that_call() {
        let clock = ManualClock::new(0).clock();
        let mut stdio = GuestStdio::new(Health::new("step", &clock), &clock);
        print(&mut stdio, "working\n\nthread 'main' panicked at src/");
        print(&mut stdio, "lib.rs:7:9:\nno sensor\nnote: run with `RUST_BACKTRACE=1` to see more\n");
        assert_eq!(stdio.end_call().as_deref(), Some("panicked at src/lib.rs:7:9: no sensor"));
        assert_eq!(stdio.end_call(), None);
    }

    #[test]
    fn twenty_lines_are_logged_in_each_period_and_the_rest_are_counted() {
        let time = ManualClock::new(0);
        let health = Health::new("step", &time.clock());
        let mut stdio = GuestStdio::new(health.clone(), &time.clock());
        print(&mut stdio, &"chatter\n".repeat(25));
        assert_eq!(health.report().counts["lines_not_logged"], 5);
        time.advance(PERIOD);
        print(&mut stdio, &"chatter\n".repeat(21));
        assert_eq!(health.report().counts["lines_not_logged"], 6);
    }
}
