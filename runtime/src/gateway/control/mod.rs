//! The socket in the `data_dir` by which commands reach the process that owns it.
//!
//! A connection carries one [`Request`] as a line of JSON, and gets one such line back: `{"Ok": answer}` or
//! `{"Err": message}`. Data that follows either line is in frames, which `frame.rs` describes.

mod client;
mod frame;
mod server;

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use serde::{Deserialize, Serialize};

pub use client::Call;
pub use frame::{TailFrame, read_frame, write_frame};
pub use server::serve;

use crate::sources::file::Survey;

const SOCKET: &str = "control.sock";
/// The system allows a socket's path only a little more than this.
const MAX_SOCKET_PATH_BYTES: usize = 100;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    /// The answer is a [`super::Status`].
    Status,
    /// The file's chunks follow the request, one in each frame. The answer is a
    /// [`crate::sources::file::LoadOutcome`].
    Load { stream: String, survey: Survey, again: bool },
    /// The answer is a [`super::Status`]. It comes once the lake and the sinks have all that was accepted before.
    #[serde(rename = "settle")]
    DeliverAll,
    /// The connection stays open until the caller closes it. That keeps a command which started the gateway for
    /// itself from ending while another command uses it.
    Hold,
    /// The answer comes at once, and says whether the table exists. Each frame after it is a [`TailFrame`].
    Tail { table: String },
    /// The answer is empty, and comes once the newest refused rows are on disk.
    StoreRefused,
    /// The answer is a [`crate::sinks::refused::RetryOutcome`] for each sink.
    RetryRefused { sink: Option<String> },
    /// The answer is how many rows of each sink were dropped.
    DropRefused { sink: Option<String>, also_held: bool },
}

/// Calls `use_path` with a path to the socket. A path that is too long is replaced by one through the open folder.
fn with_socket_path<T>(data_dir: &Path, use_path: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = data_dir.join(SOCKET);
    if path.as_os_str().len() < MAX_SOCKET_PATH_BYTES {
        return use_path(&path);
    }
    let folder = File::open(data_dir)?;
    use_path(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).as_ref())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// A command may be of another release than the gateway that it calls.
    #[test]
    fn requests_keep_their_names_on_the_wire() {
        assert_eq!(json!(Request::DeliverAll), json!("settle"));
        assert_eq!(json!(Request::StoreRefused), json!("storerefused"));
        assert_eq!(
            json!(Request::DropRefused { sink: None, also_held: true }),
            json!({"droprefused": {"sink": null, "also_held": true}})
        );
    }
}
