//! The accept loop of every listener: optional TLS and a bound on connections.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpSocket;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::tls::TlsConfig;
use crate::config::{At, ConfigError, Files};
use crate::support::health::Health;

/// For a TLS handshake, and for a client's first words.
pub const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

pub type Connection = Box<dyn Duplex>;

/// Where and how to listen, checked but not yet bound.
#[derive(Clone)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub tls: Option<TlsAcceptor>,
    pub max_connections: usize,
}

impl Endpoint {
    /// `missing_guard` names the setting without which the listener may not face a network.
    pub fn new(
        files: &Files,
        listen: &At<String>,
        tls: Option<&At<TlsConfig>>,
        missing_guard: Option<&str>,
        max_connections: usize,
    ) -> Result<Self, ConfigError> {
        let text = listen.get_ref();
        let address = text.parse().ok().or_else(|| {
            let port = text.strip_prefix("localhost:")?;
            format!("127.0.0.1:{port}").to_socket_addrs().ok()?.next()
        });
        let address: SocketAddr = address
            .ok_or_else(|| files.error(listen, format!("{text:?} is no address; write one like \"127.0.0.1:8080\"")))?;
        if max_connections == 0 {
            return Err(files.error(listen, "with max_connections = 0, this listener would turn everyone away"));
        }
        let asks_for_certificates = tls.is_some_and(|tls| tls.get_ref().ca.is_some());
        if let Some(guard) = missing_guard.filter(|_| !address.ip().is_loopback() && !asks_for_certificates) {
            return Err(files
                .error(listen, format!("{address} is open to the network: set {guard}, or allow_anonymous = true")));
        }
        Ok(Self { address, tls: tls.map(|tls| TlsConfig::acceptor(tls, files)).transpose()?, max_connections })
    }

    pub fn bind(&self, name: &str) -> Result<Listener> {
        let bind = || {
            let socket = if self.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(self.address)?;
            socket.listen(4096)
        };
        let socket = bind().with_context(|| {
            format!("{name} cannot listen on {} (change `listen`, or stop what holds the port)", self.address)
        })?;
        Ok(Listener { address: socket.local_addr()?, socket, endpoint: self.clone() })
    }
}

pub struct Listener {
    pub address: SocketAddr,
    socket: tokio::net::TcpListener,
    endpoint: Endpoint,
}

impl Listener {
    /// An address at which a program on this machine reaches the listener.
    pub fn local_address(&self) -> SocketAddr {
        if self.address.ip().is_unspecified() { ([127, 0, 0, 1], self.address.port()).into() } else { self.address }
    }

    /// Serves each connection in its own task until `stop`, then waits for those tasks.
    pub async fn serve<F: Future<Output = ()> + Send>(
        self,
        stop: CancellationToken,
        health: Health,
        serve: impl Fn(Connection, SocketAddr) -> F + Clone + Send + 'static,
    ) {
        let most = self.endpoint.max_connections;
        let places = Arc::new(Semaphore::new(most));
        let tasks = TaskTracker::new();
        health.up(format_args!("listening on {}", self.address));
        while let Some(accepted) = stop.run_until_cancelled(self.socket.accept()).await {
            let (socket, peer) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    health.fault("accept_errors", format_args!("cannot accept a connection: {error}"));
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let Ok(place) = places.clone().try_acquire_owned() else {
                health.fault("refused_connections", format_args!("turned {peer} away: max_connections is {most}"));
                continue;
            };
            _ = socket.set_nodelay(true);
            let (tls, health, serve) = (self.endpoint.tls.clone(), health.clone(), serve.clone());
            tasks.spawn(async move {
                let _place = place;
                let Some(tls) = tls else { return serve(Box::new(socket), peer).await };
                match tokio::time::timeout(GREETING_TIMEOUT, tls.accept(socket))
                    .await
                    .unwrap_or_else(|late| Err(late.into()))
                {
                    Ok(secured) => serve(Box::new(secured), peer).await,
                    Err(error) => health.fault("failed_handshakes", format_args!("TLS with {peer} failed: {error}")),
                }
            });
        }
        drop(self.socket);
        tasks.close();
        tasks.wait().await;
    }
}
