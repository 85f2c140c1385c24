//! The socket in the `data_dir` by which commands reach the process that owns it.
//!
//! A connection carries one request as a line of JSON, then any data, and gets one such line back.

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
use crate::config::find_stream;
use crate::sources::file::{self, Survey};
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
    /// Followed by the file's text, and answered with how many of its events were new.
    Load { stream: String, survey: Survey, again: bool },
    /// Answered with a [`super::Status`] once the lake and the sinks have all that was accepted before.
    Settle,
    /// Never answered. It keeps a `load` that owns the `data_dir` from ending under another.
    Hold,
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
                let answer = answer(&gateway, &socket).map_err(|error| describe(&error));
                _ = writeln!(&socket, "{}", json!(answer));
                drop(token);
            });
        }
    })?;
    Ok(connections)
}

fn answer(gateway: &Gateway, socket: &UnixStream) -> Result<Value> {
    let (mut input, mut line) = (BufReader::new(socket), String::new());
    input.by_ref().take(REQUEST_LINE_BYTES).read_line(&mut line)?;
    match serde_json::from_str(&line).context("the running gateway is another version of edgehost")? {
        Request::Status => Ok(json!(gateway.status())),
        Request::Settle => gateway.runtime.block_on(gateway.settle(PATIENCE)).map(|()| json!(gateway.status())),
        Request::Hold => Ok(json!(io::copy(&mut input, &mut io::sink())?)),
        Request::Load { stream, survey, again } => {
            let config = find_stream(&gateway.config.streams, &stream)
                .map_err(|why| anyhow!("the running gateway has an {why}"))?;
            ensure!(config.decoder.is_none(), "stream {stream:?} has a decoder, which takes messages and not files");
            let wait = |size_bytes| gateway.runtime.block_on(gateway.room(size_bytes, PATIENCE));
            Ok(json!(file::load(&gateway.journal, &stream, &survey, again, input, wait)?))
        }
    }
}

/// A request that has been sent.
pub struct Call(UnixStream);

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
        Ok(Some(Self(socket)))
    }

    /// Sends any data, and waits for the answer.
    pub fn finish<T: DeserializeOwned>(mut self, mut data: impl Read) -> Result<T> {
        // If the gateway stops reading, its answer says why.
        let sent = io::copy(&mut data, &mut self.0);
        _ = self.0.shutdown(std::net::Shutdown::Write);
        let mut line = String::new();
        _ = BufReader::new(self.0).read_line(&mut line);
        let answer: Result<T, String> = serde_json::from_str(&line).ok().context("the gateway did not answer")?;
        match (answer, sent) {
            (Err(_), Err(error)) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            (answer, _) => answer.map_err(|why| anyhow!(why)),
        }
    }
}
