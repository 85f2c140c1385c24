//! A command's end of the control socket.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::{Request, SOCKET, with_socket_path};

/// How long a command waits for the status. Other requests may take any time.
const STATUS_TIMEOUT: Duration = Duration::from_secs(10);

/// A request that has been sent.
pub struct Call {
    pub socket: BufReader<UnixStream>,
}

impl Call {
    /// Connects and sends the request. Returns `None` if no gateway is listening.
    pub fn open(data_dir: &Path, request: &Request) -> Result<Option<Self>> {
        let socket = match with_socket_path(data_dir, |path| UnixStream::connect(path)) {
            Ok(socket) => socket,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                return Ok(None);
            }
            Err(error) => {
                let path = data_dir.join(SOCKET);
                return Err(error).context(format!("cannot reach the gateway through {}", path.display()));
            }
        };
        if matches!(request, Request::Status) {
            socket.set_read_timeout(Some(STATUS_TIMEOUT))?;
        }
        writeln!(&socket, "{}", json!(request))?;
        Ok(Some(Self { socket: BufReader::new(socket) }))
    }

    /// Tells the gateway that nothing more will be sent, and waits for its answer.
    pub fn answer<T: DeserializeOwned>(&mut self) -> Result<T> {
        _ = self.socket.get_ref().shutdown(Shutdown::Write);
        let mut line = String::new();
        _ = self.socket.read_line(&mut line);
        let answer: Result<T, String> = serde_json::from_str(&line).ok().context("the gateway did not answer")?;
        answer.map_err(|why| anyhow!(why))
    }
}
