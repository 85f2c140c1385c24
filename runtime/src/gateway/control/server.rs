//! The gateway's end of the control socket. Each connection has a thread of its own.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::{Value, json};
use tokio_util::task::TaskTracker;

use super::{Request, SOCKET, TailFrame, read_frame, with_socket_path, write_frame};
use crate::config::find_stream;
use crate::formats::Chunk;
use crate::gateway::refused::RefusedCommands;
use crate::gateway::tail::TailReceiver;
use crate::gateway::{Gateway, MAX_OUTAGE, Status};
use crate::sources::file::{LoadJob, LoadOutcome, Survey};
use crate::support::{describe, disk};

const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_LINE_BYTES: u64 = 64 << 10;
/// The pause after a connection that failed, or that was closed because there were too many.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);
/// A `tail` gets a frame at least this often, because only a write finds out that the other end has gone.
const TAIL_KEEPALIVE: Duration = Duration::from_secs(1);

/// Serves the socket until the process ends. The tracker counts the requests that have not been answered yet.
pub fn serve(gateway: &Arc<Gateway>) -> Result<TaskTracker> {
    let data_dir = &gateway.config.at_start.data_dir;
    let listener =
        with_socket_path(data_dir, bind).with_context(|| format!("cannot make {}", data_dir.join(SOCKET).display()))?;
    let connections = TaskTracker::new();
    let tracker = connections.clone();
    let gateway = gateway.clone();
    std::thread::Builder::new().name("control".into()).spawn(move || accept_all(&gateway, &listener, &tracker))?;
    Ok(connections)
}

/// Replaces the socket that an earlier process left with one that only this user can use.
fn bind(path: &Path) -> io::Result<UnixListener> {
    disk::if_present(fs::remove_file(path))?;
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    Ok(listener)
}

fn accept_all(gateway: &Arc<Gateway>, listener: &UnixListener, connections: &TaskTracker) {
    for accepted in listener.incoming() {
        let Some(socket) = accepted.ok().filter(|_| connections.len() < MAX_CONNECTIONS) else {
            gateway.clock.sleep_blocking(ACCEPT_BACKOFF);
            continue;
        };
        let gateway = gateway.clone();
        let token = connections.token();
        _ = std::thread::Builder::new().spawn(move || {
            let mut connection = Connection { gateway: &gateway, input: BufReader::new(&socket), tail: None };
            let answer = connection.answer_request().map_err(|error| describe(&error));
            _ = writeln!(&socket, "{}", json!(answer));
            // A `tail` has a limit of its own, and does not keep the gateway from ending.
            drop(token);
            if let Some(tail) = &connection.tail {
                _ = send_rows(tail, &socket);
            }
        });
    }
}

/// Returns only with an error, as when the other end has gone.
fn send_rows(tail: &TailReceiver, socket: &UnixStream) -> Result<()> {
    loop {
        let update = tail.next(TAIL_KEEPALIVE);
        let frame = TailFrame::encode(update.skipped_rows, update.batch.as_ref())?;
        write_frame(socket, &frame)?;
    }
}

struct Connection<'a> {
    gateway: &'a Gateway,
    input: BufReader<&'a UnixStream>,
    /// The rows to send after the answer, if the request was for a `tail`.
    tail: Option<TailReceiver>,
}

impl Connection<'_> {
    /// Reads the request, carries it out, and returns the answer.
    fn answer_request(&mut self) -> Result<Value> {
        let gateway = self.gateway;
        let refused = RefusedCommands::new(&gateway.delivery);
        match self.read_request()? {
            Request::Status => Ok(json!(Status::of_gateway(gateway))),
            Request::DeliverAll => {
                gateway.runtime.block_on(gateway.delivery.deliver_all(MAX_OUTAGE))?;
                Ok(json!(Status::of_gateway(gateway)))
            }
            Request::Hold => {
                let ignored_bytes = io::copy(&mut self.input, &mut io::sink())?;
                Ok(json!(ignored_bytes))
            }
            Request::Load { stream, survey, again } => Ok(json!(self.load(&stream, &survey, again)?)),
            Request::Tail { table } => self.begin_tail(&table),
            Request::StoreRefused => {
                refused.store();
                Ok(Value::Null)
            }
            Request::RetryRefused { sink } => Ok(json!(refused.retry(sink.as_deref(), MAX_OUTAGE)?)),
            Request::DropRefused { sink, also_held } => Ok(json!(refused.drop_rows(sink.as_deref(), also_held)?)),
        }
    }

    fn read_request(&mut self) -> Result<Request> {
        let mut line = String::new();
        self.input.by_ref().take(MAX_REQUEST_LINE_BYTES).read_line(&mut line)?;
        serde_json::from_str(&line).context("the running gateway is another version of edgehost")
    }

    /// Appends the chunks that follow the request to the journal.
    fn load(&mut self, stream: &str, survey: &Survey, again: bool) -> Result<LoadOutcome> {
        let Gateway { config, ingest, delivery, runtime, .. } = self.gateway;
        let stream_config =
            find_stream(&config.at_start.streams, stream).map_err(|why| anyhow!("the running gateway has an {why}"))?;
        ensure!(stream_config.decoder.is_none(), "stream {stream:?} has a decoder, which takes messages and not files");
        let wait = |size_bytes| runtime.block_on(delivery.wait_for_room(&ingest.journal, size_bytes, MAX_OUTAGE));
        let job = LoadJob { source: "load".into(), stream, survey, skipped_events: 0, again, wait_for_room: &wait };
        ingest.loader.load(&job, |take| {
            let mut chunk = Chunk::default();
            while read_frame(&mut self.input, &mut chunk.0)? {
                take(&chunk)?;
            }
            Ok(())
        })
    }

    /// An unknown table is an `Err` inside a good answer, so that the command can tell wrong usage from a failure.
    fn begin_tail(&mut self, table: &str) -> Result<Value> {
        let answer: Result<(), String> = match self.gateway.config.at_start.find_table(table) {
            Ok(table) => {
                self.tail = Some(self.gateway.taps.tails.subscribe(table)?);
                Ok(())
            }
            Err(why) => Err(why),
        };
        Ok(json!(answer))
    }
}
