//! The servers that a connection string names, and choosing one of them as libpq does.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use tokio::net::lookup_host;
use tokio::time::timeout;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, LoadBalanceHosts, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_rustls::rustls;

use super::connection::{Backend, Connection, Standing};
use super::url::ConnectionString;
use crate::support::describe;

/// For each address, unless the URL has `connect_timeout`.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// These two notice a server that has vanished.
const KEEPALIVES_IDLE: Duration = Duration::from_secs(30);
const TCP_USER_TIMEOUT: Duration = Duration::from_secs(60);

/// libpq's `target_session_attrs`.
#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

impl Wanted {
    fn parse(text: Option<&str>) -> Result<Self, &'static str> {
        Ok(match text {
            None | Some("any") => Self::Any,
            Some("read-write") => Self::ReadWrite,
            Some("read-only") => Self::ReadOnly,
            Some("primary") => Self::Primary,
            Some("standby") => Self::Standby,
            Some("prefer-standby") => Self::PreferStandby,
            Some(_) => {
                return Err("target_session_attrs is any, read-write, read-only, primary, standby or prefer-standby");
            }
        })
    }

    fn objection(self, standing: Standing) -> Option<&'static str> {
        match self {
            Self::Any => None,
            Self::ReadWrite => standing.is_read_only.then_some("it is read-only"),
            Self::ReadOnly => (!standing.is_read_only).then_some("it is not read-only"),
            Self::Primary => standing.is_standby.then_some("it is a standby"),
            Self::Standby | Self::PreferStandby => (!standing.is_standby).then_some("it is not a standby"),
        }
    }
}

#[derive(Clone)]
struct Server {
    host: Host,
    /// From `hostaddr`. The host is then only the name in the certificate.
    ip: Option<IpAddr>,
    port: u16,
}

#[derive(Clone)]
pub struct Servers {
    all: Vec<Server>,
    is_shuffled: bool,
    wanted: Wanted,
    /// The settings that all servers share. It names no host.
    login: Config,
    /// The second, if there is one, is tried when a server turns the first down.
    ssl_modes: &'static [SslMode],
    tls: MakeRustlsConnect,
    connect_timeout: Duration,
}

fn list(url: &ConnectionString) -> Result<Vec<Server>, &'static str> {
    let ips = url.parsed.get_hostaddrs();
    let mut hosts = url.parsed.get_hosts().to_vec();
    if hosts.is_empty() {
        hosts = ips.iter().map(|ip| Host::Tcp(ip.to_string())).collect();
    }
    if !ips.is_empty() && ips.len() != hosts.len() {
        return Err("url needs one hostaddr for each host");
    }
    let mut ports = url.parsed.get_ports();
    // The parameter overrides the ports before the `?`, but tokio-postgres appends it to them.
    if let Some(written) = url.get("port").filter(|_| ports.len() != hosts.len()) {
        ports = &ports[ports.len() - written.split(',').count()..];
    }
    if ports.len() > 1 && ports.len() != hosts.len() {
        return Err("url needs one port, or one for each host");
    }
    let servers = hosts.into_iter().enumerate().map(|(at, host)| Server {
        host,
        ip: ips.get(at).copied(),
        port: ports.get(at).or(ports.first()).copied().unwrap_or(5432),
    });
    Ok(servers.collect())
}

/// A `Config` cannot be told to forget its hosts, so all else is copied to a new one.
fn login(url: &ConnectionString, password: Option<&str>) -> Config {
    let parsed = &url.parsed;
    let mut login = Config::new();
    login
        .application_name(parsed.get_application_name().unwrap_or("edgehost"))
        .ssl_negotiation(parsed.get_ssl_negotiation())
        .channel_binding(parsed.get_channel_binding())
        .tcp_user_timeout(parsed.get_tcp_user_timeout().copied().unwrap_or(TCP_USER_TIMEOUT))
        .keepalives(parsed.get_keepalives())
        .keepalives_idle(url.get("keepalives_idle").map_or(KEEPALIVES_IDLE, |_| parsed.get_keepalives_idle()));
    if let Some(interval) = parsed.get_keepalives_interval() {
        login.keepalives_interval(interval);
    }
    if let Some(retries) = parsed.get_keepalives_retries() {
        login.keepalives_retries(retries);
    }
    if let Some(user) = parsed.get_user() {
        login.user(user);
    }
    if let Some(password) = password.map(str::as_bytes).or(parsed.get_password()) {
        login.password(password);
    }
    if let Some(database) = parsed.get_dbname() {
        login.dbname(database);
    }
    if let Some(options) = parsed.get_options() {
        login.options(options);
    }
    login
}

/// Whether the TLS handshake failed, or `pg_hba.conf` has no rule for a connection that is encrypted this way.
fn is_about_encryption(error: &tokio_postgres::Error) -> bool {
    let io_error = std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<std::io::Error>());
    io_error.and_then(|it| it.get_ref()).is_some_and(|cause| cause.is::<rustls::Error>())
        || error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
}

impl Servers {
    pub fn new(
        url: &ConnectionString,
        password: Option<&str>,
        ssl_modes: &'static [SslMode],
        tls: rustls::ClientConfig,
    ) -> Result<Self, &'static str> {
        Ok(Self {
            all: list(url)?,
            is_shuffled: url.parsed.get_load_balance_hosts() == LoadBalanceHosts::Random,
            wanted: Wanted::parse(url.get("target_session_attrs"))?,
            login: login(url, password),
            ssl_modes,
            tls: MakeRustlsConnect::new(tls),
            connect_timeout: url.parsed.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT),
        })
    }

    /// Without the login.
    fn address(&self, server: &Server) -> String {
        let host = match &server.host {
            Host::Tcp(name) if name.contains(':') => format!("[{name}]"),
            Host::Tcp(name) => name.clone(),
            Host::Unix(folder) => folder.display().to_string(),
        };
        format!("postgres://{host}:{}/{}", server.port, self.login.get_dbname().unwrap_or_default())
    }

    /// A config for each of a server's IP addresses, or for its Unix socket.
    async fn resolve(&self, server: &Server) -> Result<Vec<Config>> {
        let mut config = self.login.clone();
        config.port(server.port);
        let mut ips = match (&server.host, server.ip) {
            (Host::Unix(folder), None) => return Ok(vec![config.host_path(folder).clone()]),
            (Host::Unix(_), Some(ip)) => {
                config.host(ip.to_string());
                vec![ip]
            }
            (Host::Tcp(name), Some(ip)) => {
                config.host(name);
                vec![ip]
            }
            (Host::Tcp(name), None) => {
                config.host(name);
                let found = timeout(self.connect_timeout, lookup_host((name.as_str(), server.port))).await;
                found.context("no answer from DNS")??.map(|address| address.ip()).collect()
            }
        };
        if self.is_shuffled {
            fastrand::shuffle(&mut ips);
        }
        Ok(ips.into_iter().map(|ip| config.clone().hostaddr(ip).clone()).collect())
    }

    async fn log_in(&self, mut config: Config, address: &str, step_timeout: Duration) -> Result<Connection> {
        let is_unix_socket = config.get_hostaddrs().is_empty();
        let modes = if is_unix_socket { &[SslMode::Disable] } else { self.ssl_modes };
        let mut refusals = Vec::new();
        for mode in modes {
            match config.ssl_mode(*mode).connect(self.tls.clone()).await {
                Ok((client, socket)) => return Ok(Connection::new(client, socket, address, step_timeout)),
                Err(error) => {
                    let may_try_again = is_about_encryption(&error);
                    refusals.push(describe(&error.into()));
                    if !may_try_again {
                        break;
                    }
                }
            }
        }
        refusals.dedup();
        bail!(refusals.join("; then "))
    }

    /// Tries each address in turn. `abandoned` is the backend of the connection that this one replaces.
    pub async fn connect(&self, step_timeout: Duration, abandoned: Option<&Backend>) -> Result<Connection> {
        let mut servers: Vec<&Server> = self.all.iter().collect();
        if self.is_shuffled {
            fastrand::shuffle(&mut servers);
        }
        let mut failures = Vec::new();
        let mut second_best = None;
        for server in servers {
            let address = self.address(server);
            let configs = self.resolve(server).await.unwrap_or_else(|error| {
                failures.push(format!("{address}: {}", describe(&error)));
                Vec::new()
            });
            for config in configs {
                let attempt = timeout(self.connect_timeout, async {
                    let mut connection = self.log_in(config, &address, step_timeout).await?;
                    let standing = connection.greet(abandoned).await?;
                    anyhow::Ok((connection, standing))
                });
                match attempt.await.unwrap_or_else(|_| Err(anyhow!("no answer within {:?}", self.connect_timeout))) {
                    Ok((connection, standing)) => match self.wanted.objection(standing) {
                        None => return Ok(connection),
                        Some(_) if self.wanted == Wanted::PreferStandby => _ = second_best.get_or_insert(connection),
                        Some(why) => failures.push(format!("{address}: {why}, against target_session_attrs")),
                    },
                    Err(error) => failures.push(format!("{address}: {}", describe(&error))),
                }
            }
        }
        failures.dedup();
        second_best.with_context(|| failures.join("; "))
    }
}
