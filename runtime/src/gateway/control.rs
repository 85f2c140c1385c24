//! The socket in the `data_dir` by which commands reach the process that owns it.
//!
//! A connection carries one request as a line of JSON, and gets one such line back. Data that
//! follows either is in frames: a length as a little-endian `u32`, and so many bytes.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio_util::task::TaskTracker;

use super::Gateway;
use super::watchers::Watch;
use crate::config::find_stream;
use crate::formats::Chunk;
use crate::model::limits::REQUEST_BYTES;
use crate::sources::file::{Job, Survey};
use crate::support::{describe, disk};

const SOCKET: &str = "control.sock";
const CONNECTIONS: usize = 32;
const REQUEST_LINE_BYTES: u64 = 64 << 10;
/// How long `load` and `--once` wait for a lake or sink that is down.
pub const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    /// Answered with a [`super::Status`].
    Status,
    /// Followed by the file's chunks, and answered with a [`crate::sources::file::LoadOutcome`].
    Load { stream: String, survey: Survey, again: bool },
    /// Answered with a [`super::Status`] once the lake and the sinks have all that was accepted before.
    Settle,
    /// Never answered. It keeps a `load` that owns the `data_dir` from ending under another.
    Hold,
    /// Answered at once. Each frame after that has how many rows were skipped, as a `u64`, and then
    /// any rows in Arrow's stream format.
    Tail { table: String },
    /// Answered with nothing, once the newest refused rows are on disk.
    StoreRefused,
    /// Answered with a [`crate::sinks::refused::Retried`] for each sink.
    RetryRefused { sink: Option<String> },
    /// Answered with how many rows of each sink were dropped.
    DropRefused { sink: Option<String>, also_held: bool },
}

pub fn write_frame(mut out: impl Write, frame: &[u8]) -> io::Result<()> {
    out.write_all(&(frame.len() as u32).to_le_bytes())?;
    out.write_all(frame)
}

/// Returns false at the end.
pub fn read_frame(input: &mut impl BufRead, frame: &mut Vec<u8>) -> Result<bool> {
    if input.fill_buf()?.is_empty() {
        return Ok(false);
    }
    let mut length = [0; 4];
    input.read_exact(&mut length)?;
    ensure!(u32::from_le_bytes(length) as usize <= 4 * REQUEST_BYTES, "the other end is another version of edgehost");
    frame.resize(u32::from_le_bytes(length) as usize, 0);
    Ok(input.read_exact(frame).map(|()| true)?)
}

/// A socket's path has about 100 bytes at most, so a long one is reached through its open folder.
fn at_socket<T>(data_dir: &Path, use_path: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = data_dir.join(SOCKET);
    if path.as_os_str().len() < 100 {
        return use_path(&path);
    }
    let folder = File::open(data_dir)?;
    use_path(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).as_ref())
}

/// Serves the socket until the process ends. The tracker counts the open connections.
pub fn serve(gateway: &Arc<Gateway>) -> Result<TaskTracker> {
    let data_dir = &gateway.config.data_dir;
    let listener = at_socket(data_dir, |path| {
        disk::if_present(fs::remove_file(path))?;
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(0o600)).map(|()| listener)
    });
    let listener = listener.with_context(|| format!("cannot make {}", data_dir.join(SOCKET).display()))?;
    let connections = TaskTracker::new();
    let tracker = connections.clone();
    let gateway = gateway.clone();
    std::thread::Builder::new().name("control".into()).spawn(move || {
        for accepted in listener.incoming() {
            let Some(socket) = accepted.ok().filter(|_| tracker.len() < CONNECTIONS) else {
                std::thread::sleep(Duration::from_millis(100));
                continue;
            };
            let (gateway, token) = (gateway.clone(), tracker.token());
            _ = std::thread::Builder::new().spawn(move || {
                let mut watch = None;
                let answer = answer(&gateway, &socket, &mut watch).map_err(|error| describe(&error));
                _ = writeln!(&socket, "{}", json!(answer));
                drop(token);
                _ = watch.map(|watch| send_rows(&watch, &socket));
            });
        }
    })?;
    Ok(connections)
}

/// Ends when the other end has gone, which an empty frame each second finds out.
fn send_rows(watch: &Watch, socket: &UnixStream) -> Result<()> {
    loop {
        let (batch, skipped) = watch.next(Duration::from_secs(1));
        let mut frame = skipped.to_le_bytes().to_vec();
        if let Some(batch) = batch {
            let mut writer = arrow::ipc::writer::StreamWriter::try_new(&mut frame, batch.schema_ref())?;
            writer.write(&batch).and_then(|()| writer.finish())?;
        }
        write_frame(socket, &frame)?;
    }
}

fn answer(gateway: &Gateway, socket: &UnixStream, watch: &mut Option<Watch>) -> Result<Value> {
    let (mut input, mut line) = (BufReader::new(socket), String::new());
    input.by_ref().take(REQUEST_LINE_BYTES).read_line(&mut line)?;
    match serde_json::from_str(&line).context("the running gateway is another version of edgehost")? {
        Request::Status => Ok(json!(gateway.status())),
        Request::Settle => gateway.runtime.block_on(gateway.settle(PATIENCE)).map(|()| json!(gateway.status())),
        Request::StoreRefused => {
            gateway.store_refused();
            Ok(Value::Null)
        }
        Request::RetryRefused { sink } => Ok(json!(gateway.retry_refused(sink.as_deref(), PATIENCE)?)),
        Request::DropRefused { sink, also_held } => Ok(json!(gateway.drop_refused(sink.as_deref(), also_held)?)),
        Request::Hold => Ok(json!(io::copy(&mut input, &mut io::sink())?)),
        Request::Load { stream, survey, again } => {
            let config = find_stream(&gateway.config.streams, &stream)
                .map_err(|why| anyhow!("the running gateway has an {why}"))?;
            ensure!(config.decoder.is_none(), "stream {stream:?} has a decoder, which takes messages and not files");
            let wait = |size_bytes| gateway.runtime.block_on(gateway.room(size_bytes, PATIENCE));
            let job = Job { source: "load".into(), stream: &stream, survey: &survey, skip: 0, again, wait: &wait };
            let outcome = gateway.loader.load(&job, |take| {
                let mut chunk = Chunk::default();
                while read_frame(&mut input, &mut chunk.0)? {
                    take(&chunk)?;
                }
                Ok(())
            });
            Ok(json!(outcome?))
        }
        Request::Tail { table } => {
            let table = gateway.config.find_table(&table);
            *watch = table.clone().ok().map(|table| gateway.watchers.watch(table)).transpose()?;
            Ok(json!(table.map(drop)))
        }
    }
}

/// A request that has been sent.
pub struct Call {
    pub socket: BufReader<UnixStream>,
}

impl Call {
    /// `None` if no gateway is listening.
    pub fn open(data_dir: &Path, request: &Request) -> Result<Option<Self>> {
        let socket = match at_socket(data_dir, |path| UnixStream::connect(path)) {
            Err(error) if [io::ErrorKind::NotFound, io::ErrorKind::ConnectionRefused].contains(&error.kind()) => {
                return Ok(None);
            }
            other => other
                .with_context(|| format!("cannot reach the gateway through {}", data_dir.join(SOCKET).display()))?,
        };
        if matches!(request, Request::Status) {
            socket.set_read_timeout(Some(PATIENCE))?;
        }
        writeln!(&socket, "{}", json!(request))?;
        Ok(Some(Self { socket: BufReader::new(socket) }))
    }

    /// Ends what is sent, and waits for the answer.
    pub fn answer<T: DeserializeOwned>(&mut self) -> Result<T> {
        _ = self.socket.get_ref().shutdown(std::net::Shutdown::Write);
        let mut line = String::new();
        _ = self.socket.read_line(&mut line);
        let answer: Result<T, String> = serde_json::from_str(&line).ok().context("the gateway did not answer")?;
        answer.map_err(|why| anyhow!(why))
    }
}
