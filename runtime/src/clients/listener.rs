//! The accept loop of every listener: optional TLS and a bound on connections.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::tls::TlsConfig;
use crate::config::{At, ConfigError, Files};
use crate::support::clock::Clock;
use crate::support::health::Health;

/// The longest wait for a TLS handshake, and then for a client's first packet.
pub const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause after a connection could not be accepted, as when the process is out of file descriptors.
const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);
/// How many connections the kernel queues until they are accepted.
const BACKLOG: u32 = 4096;

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

/// A stream of bytes in both directions: TCP, TLS or a WebSocket.
pub type Connection = Box<dyn Duplex>;

/// Where and how to listen, checked but not yet bound.
#[derive(Clone)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub tls: Option<TlsAcceptor>,
    pub max_connections: usize,
}

/// Reads an IP address with a port, or `localhost:PORT`. No other name is looked up.
fn parse_address(text: &str) -> Option<SocketAddr> {
    if let Ok(address) = text.parse() {
        return Some(address);
    }
    let port = text.strip_prefix("localhost:")?;
    format!("127.0.0.1:{port}").to_socket_addrs().ok()?.next()
}

fn listen_on(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

impl Endpoint {
    /// `missing_guard` names the key, such as `token`, that would make clients log in and that the config lacks. A
    /// listener without it may face a network only if it asks for client certificates.
    pub fn new(
        files: &Files,
        listen: &At<String>,
        tls: Option<&At<TlsConfig>>,
        missing_guard: Option<&str>,
        max_connections: usize,
    ) -> Result<Self, ConfigError> {
        let text = listen.get_ref();
        let Some(address) = parse_address(text) else {
            return Err(files.error(listen, format!("{text:?} is no address; write one like \"127.0.0.1:8080\"")));
        };
        if max_connections == 0 {
            return Err(files.error(listen, "with max_connections = 0, this listener would turn everyone away"));
        }
        let asks_for_certificates = tls.is_some_and(|tls| tls.get_ref().ca.is_some());
        if let Some(guard) = missing_guard
            && !address.ip().is_loopback()
            && !asks_for_certificates
        {
            let why = format!("{address} is open to the network: set {guard}, or allow_anonymous = true");
            return Err(files.error(listen, why));
        }
        let tls = tls.map(|tls| TlsConfig::acceptor(tls, files)).transpose()?;
        Ok(Self { address, tls, max_connections })
    }

    /// `name` is what an error calls the listener.
    pub fn bind(&self, name: &str) -> Result<Listener> {
        let socket = listen_on(self.address).with_context(|| {
            format!("{name} cannot listen on {} (change `listen`, or stop what holds the port)", self.address)
        })?;
        Ok(Listener { address: socket.local_addr()?, socket, endpoint: self.clone() })
    }
}

/// An [`Endpoint`] that is bound to its port.
pub struct Listener {
    /// The bound address, which has the real port if the config asked for port 0.
    pub address: SocketAddr,
    socket: TcpListener,
    endpoint: Endpoint,
}

impl Listener {
    /// An address at which a program on this machine reaches the listener.
    pub fn local_address(&self) -> SocketAddr {
        if self.address.ip().is_unspecified() {
            SocketAddr::new(Ipv4Addr::LOCALHOST.into(), self.address.port())
        } else {
            self.address
        }
    }

    /// Runs `handler` for each connection, in a task of its own, until `stop`. Then it waits for those tasks.
    pub async fn serve<F: Future<Output = ()> + Send>(
        self,
        stop: CancellationToken,
        health: Health,
        clock: Clock,
        handler: impl Fn(Connection, SocketAddr) -> F + Clone + Send + 'static,
    ) {
        let max_connections = self.endpoint.max_connections;
        let permits = Arc::new(Semaphore::new(max_connections));
        let tasks = TaskTracker::new();
        health.up(format_args!("listening on {}", self.address));
        while let Some(accepted) = stop.run_until_cancelled(self.socket.accept()).await {
            let (socket, peer) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    health.fault("accept_errors", format_args!("cannot accept a connection: {error}"));
                    clock.sleep(ACCEPT_RETRY_PAUSE).await;
                    continue;
                }
            };
            let Ok(permit) = permits.clone().try_acquire_owned() else {
                health.fault(
                    "refused_connections",
                    format_args!("turned {peer} away: max_connections is {max_connections}"),
                );
                continue;
            };
            _ = socket.set_nodelay(true);
            let tls = self.endpoint.tls.clone();
            let health = health.clone();
            let handler = handler.clone();
            tasks.spawn(async move {
                let _permit = permit;
                match handshake(socket, tls).await {
                    Ok(connection) => handler(connection, peer).await,
                    Err(error) => health.fault("failed_handshakes", format_args!("TLS with {peer} failed: {error}")),
                }
            });
        }
        drop(self.socket);
        tasks.close();
        tasks.wait().await;
    }
}

/// Runs the TLS handshake, if the listener has TLS.
async fn handshake(socket: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<Connection> {
    let Some(tls) = tls else { return Ok(Box::new(socket)) };
    let secured = timeout(GREETING_TIMEOUT, tls.accept(socket)).await??;
    Ok(Box::new(secured))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_an_ip_or_localhost_with_a_port() {
        let parsed = |text| parse_address(text).map(|address| address.to_string());
        assert_eq!(parsed("0.0.0.0:1883").unwrap(), "0.0.0.0:1883");
        assert_eq!(parsed("[::1]:8080").unwrap(), "[::1]:8080");
        assert_eq!(parsed("localhost:8080").unwrap(), "127.0.0.1:8080");
        for wrong in ["8080", "127.0.0.1", "localhost:70000", "gateway:8080"] {
            assert_eq!(parsed(wrong), None, "{wrong}");
        }
    }
}
