//! What a plugin prints: it goes to the log, within a limit, and a panic's words go to `rejects`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

use crate::support::health::Health;
use crate::support::text::printable;

const LINE_BYTES: usize = 400;
const LINES_PER_PERIOD: u32 = 20;
const PERIOD: Duration = Duration::from_secs(10);

/// Shared by a step's instances, so that a restart does not reset the limit.
#[derive(Clone)]
pub struct Output(Arc<Mutex<Lines>>);

struct Lines {
    health: Health,
    line: Vec<u8>,
    period_start: Instant,
    logged: u32,
    /// What Rust's panic handler has printed during this call.
    panic: Option<String>,
}

impl Lines {
    fn end_line(&mut self) {
        let bytes = std::mem::take(&mut self.line);
        let line = String::from_utf8_lossy(&bytes);
        let panic_start = line.find("panicked at ").or(line.starts_with("memory allocation of").then_some(0));
        match (panic_start, &mut self.panic) {
            _ if line.trim().is_empty() || line.starts_with("note: run with `RUST_BACKTRACE") => {}
            (Some(start), panic) => *panic = Some(line[start..].to_owned()),
            (None, Some(panic)) if panic.len() < LINE_BYTES => panic.extend([" ", &line]),
            _ => self.log(&line),
        }
    }

    fn log(&mut self, line: &str) {
        if self.period_start.elapsed() >= PERIOD {
            (self.period_start, self.logged) = (Instant::now(), 0);
        }
        if self.logged < LINES_PER_PERIOD {
            self.logged += 1;
            tracing::info!("{} says: {}", self.health.name(), printable(line));
        } else {
            self.health.fault(
                "lines_not_logged",
                format_args!("prints more than the limit of {LINES_PER_PERIOD} lines in {PERIOD:?}"),
            );
        }
    }
}

impl Output {
    pub fn new(health: Health) -> Self {
        Self(Arc::new(Mutex::new(Lines {
            health,
            line: Vec::new(),
            period_start: Instant::now(),
            logged: 0,
            panic: None,
        })))
    }

    /// Ends a call, and returns what it said if it panicked.
    pub fn take_panic(&self) -> Option<String> {
        let mut lines = self.0.lock();
        lines.end_line();
        lines.panic.take()
    }
}

impl OutputStream for Output {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        let mut lines = self.0.lock();
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            let (text, room) = (piece.strip_suffix(b"\n").unwrap_or(piece), LINE_BYTES - lines.line.len());
            lines.line.extend_from_slice(&text[..text.len().min(room)]);
            if text.len() < piece.len() {
                lines.end_line();
            }
        }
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
impl Pollable for Output {
    async fn ready(&mut self) {}
}

impl IsTerminal for Output {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Output {
    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }

    /// Only WASI 0.3 asks for this, and it is not linked.
    fn async_stream(&self) -> Box<dyn tokio::io::AsyncWrite + Send + Sync> {
        Box::new(tokio::io::sink())
    }
}
