//! A WebSocket as a stream of bytes. MQTT's packets need not line up with its messages.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use anyhow::Result;
use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::http::Uri;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{ClientRequestBuilder, Error, Message};
use tokio_tungstenite::{WebSocketStream, client_async_with_config};

use crate::clients::listener::Connection;
use crate::model::limits::{KIB, MIB};

/// A WebSocket message may be as large as MQTT's largest packet. With a lower limit, the broker would send a larger
/// message again on each connection, and nothing behind it would ever arrive.
const MAX_READ_BYTES: usize = 256 * MIB + 5;
/// The largest frame that edgehost sends. Brokers limit the size of a frame too.
const MAX_WRITE_BYTES: usize = 64 * KIB;

/// Notes that bytes have come of a message that is not yet whole. The library passes on only whole messages, so
/// without this a large one on a slow link would look like silence.
#[derive(Clone, Default)]
pub struct PartialRead(Arc<AtomicBool>);

impl PartialRead {
    fn set(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    fn clear(&self) {
        self.0.store(false, Ordering::Relaxed);
    }

    /// Whether a part of a message has arrived since the last call.
    pub fn take(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}

/// The connection under the WebSocket. It sets `partial_read` at each read.
struct TrackedConnection {
    connection: Connection,
    partial_read: PartialRead,
}

/// The bytes of a WebSocket's binary messages, one after the other.
struct ByteStream {
    socket: WebSocketStream<TrackedConnection>,
    /// The bytes of the last message that have not been read yet.
    unread: Bytes,
}

fn config() -> WebSocketConfig {
    WebSocketConfig::default().max_frame_size(Some(MAX_READ_BYTES)).max_message_size(Some(MAX_READ_BYTES))
}

/// Upgrades a connection, with the subprotocol that MQTT prescribes.
pub(super) async fn open(uri: Uri, connection: Connection, partial_read: PartialRead) -> Result<Connection> {
    let request = ClientRequestBuilder::new(uri).with_sub_protocol("mqtt");
    let connection = TrackedConnection { connection, partial_read };
    let (socket, _response) = client_async_with_config(request, connection, Some(config())).await?;
    Ok(Box::new(ByteStream { socket, unread: Bytes::new() }))
}

impl AsyncRead for TrackedConnection {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.connection).poll_read(cx, into))?;
        self.partial_read.set();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for TrackedConnection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.connection).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_shutdown(cx)
    }
}

impl AsyncRead for ByteStream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            let message = ready!(self.socket.poll_next_unpin(cx));
            self.socket.get_ref().partial_read.clear();
            match message {
                Some(Ok(Message::Binary(bytes))) => self.unread = bytes,
                // The library answers pings by itself.
                Some(Ok(Message::Ping(_) | Message::Pong(_) | Message::Frame(_))) => {}
                Some(Ok(Message::Text(_))) => {
                    return Poll::Ready(Err(io::Error::other("the WebSocket carries text, which is not MQTT")));
                }
                // A read of no bytes tells the caller that the connection has ended.
                None
                | Some(Ok(Message::Close(_)))
                | Some(Err(Error::Protocol(ProtocolError::ResetWithoutClosingHandshake))) => {
                    return Poll::Ready(Ok(()));
                }
                Some(Err(error)) => return Poll::Ready(Err(io::Error::other(error))),
            }
        }
        let count = self.unread.len().min(into.remaining());
        into.put_slice(&self.unread.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ByteStream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        ready!(self.socket.poll_ready_unpin(cx)).map_err(io::Error::other)?;
        let count = bytes.len().min(MAX_WRITE_BYTES);
        let message = Message::Binary(Bytes::copy_from_slice(&bytes[..count]));
        self.socket.start_send_unpin(message).map_err(io::Error::other)?;
        Poll::Ready(Ok(count))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_flush_unpin(cx).map_err(io::Error::other)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_close_unpin(cx).map_err(io::Error::other)
    }
}
