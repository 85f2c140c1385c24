//! The servers that a connection string names, and choosing one of them as libpq does.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::net::lookup_host;
use tokio::time::timeout;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, LoadBalanceHosts, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_rustls::rustls;

use super::connection::{Backend, Connection, ServerRole};
use super::url::ConnectionString;
use crate::support::clock::Clock;
use crate::support::describe;

const DEFAULT_PORT: u16 = 5432;
/// The time limit for connecting to each address, unless the URL has `connect_timeout`.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// This default and the next let the kernel notice a server that has vanished.
const KEEPALIVES_IDLE: Duration = Duration::from_secs(30);
const TCP_USER_TIMEOUT: Duration = Duration::from_secs(60);

/// The kind of server that libpq's parameter `target_session_attrs` asks for.
#[derive(Clone, Copy, PartialEq)]
enum SessionAttrs {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

impl SessionAttrs {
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

    /// Why a server is not of this kind, if it is not.
    fn objection(self, role: ServerRole) -> Option<&'static str> {
        match self {
            Self::Any => None,
            Self::ReadWrite => role.is_read_only.then_some("it is read-only"),
            Self::ReadOnly => (!role.is_read_only).then_some("it is not read-only"),
            Self::Primary => role.is_standby.then_some("it is a standby"),
            Self::Standby | Self::PreferStandby => (!role.is_standby).then_some("it is not a standby"),
        }
    }
}

#[derive(Clone)]
struct Server {
    host: Host,
    /// The address from the parameter `hostaddr`. The host is then only the name in the certificate.
    ip: Option<IpAddr>,
    port: u16,
}

#[derive(Clone)]
pub struct Servers {
    all: Vec<Server>,
    /// Whether servers and addresses are tried in random order, for `load_balance_hosts=random`.
    is_shuffled: bool,
    session_attrs: SessionAttrs,
    /// The settings that all servers share. It names no host.
    login: Config,
    /// The ways to encrypt a connection. The second, if there is one, is tried when a server turns the first down.
    ssl_modes: &'static [SslMode],
    tls: MakeRustlsConnect,
    connect_timeout: Duration,
}

/// Pairs each host of a connection string with its address and port.
fn list_servers(url: &ConnectionString) -> Result<Vec<Server>, &'static str> {
    let ips = url.parsed.get_hostaddrs();
    let mut hosts = url.parsed.get_hosts().to_vec();
    if hosts.is_empty() {
        hosts = ips.iter().map(|ip| Host::Tcp(ip.to_string())).collect();
    }
    if !ips.is_empty() && ips.len() != hosts.len() {
        return Err("url needs one hostaddr for each host");
    }
    let mut ports = url.parsed.get_ports();
    // The parameter `port` overrides the ports before the `?`, but tokio-postgres appends it to them.
    if ports.len() != hosts.len()
        && let Some(written) = url.get("port")
    {
        let written_count = written.split(',').count();
        ports = &ports[ports.len() - written_count..];
    }
    if ports.len() > 1 && ports.len() != hosts.len() {
        return Err("url needs one port, or one for each host");
    }
    let servers = hosts.into_iter().enumerate().map(|(index, host)| Server {
        host,
        ip: ips.get(index).copied(),
        port: ports.get(index).or(ports.first()).copied().unwrap_or(DEFAULT_PORT),
    });
    Ok(servers.collect())
}

/// The settings that all servers share. `password` goes before any in the connection string.
///
/// A `Config` cannot be told to forget its hosts, so all else is copied to a new one.
fn login(url: &ConnectionString, password: Option<&str>) -> Config {
    let parsed = &url.parsed;
    let has_keepalives_idle = url.get("keepalives_idle").is_some();
    let mut login = Config::new();
    login
        .application_name(parsed.get_application_name().unwrap_or("edgehost"))
        .ssl_negotiation(parsed.get_ssl_negotiation())
        .channel_binding(parsed.get_channel_binding())
        .tcp_user_timeout(parsed.get_tcp_user_timeout().copied().unwrap_or(TCP_USER_TIMEOUT))
        .keepalives(parsed.get_keepalives())
        .keepalives_idle(if has_keepalives_idle { parsed.get_keepalives_idle() } else { KEEPALIVES_IDLE });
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
    let is_tls_error = io_error.and_then(std::io::Error::get_ref).is_some_and(|cause| cause.is::<rustls::Error>());
    is_tls_error || error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
}

impl Servers {
    pub fn new(
        url: &ConnectionString,
        password: Option<&str>,
        ssl_modes: &'static [SslMode],
        tls: rustls::ClientConfig,
    ) -> Result<Self, &'static str> {
        Ok(Self {
            all: list_servers(url)?,
            is_shuffled: url.parsed.get_load_balance_hosts() == LoadBalanceHosts::Random,
            session_attrs: SessionAttrs::parse(url.get("target_session_attrs"))?,
            login: login(url, password),
            ssl_modes,
            tls: MakeRustlsConnect::new(tls),
            connect_timeout: url.parsed.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT),
        })
    }

    /// A server's URL without the login, for messages.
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

    /// Connects to one address, with each allowed kind of encryption in turn.
    async fn log_in(
        &self,
        mut config: Config,
        address: &str,
        request_timeout: Duration,
        clock: &Clock,
    ) -> Result<Connection> {
        let is_unix_socket = config.get_hostaddrs().is_empty();
        let modes = if is_unix_socket { &[SslMode::Disable] } else { self.ssl_modes };
        let mut errors = Vec::new();
        for mode in modes {
            match config.ssl_mode(*mode).connect(self.tls.clone()).await {
                Ok((client, socket)) => return Ok(Connection::new(client, socket, address, request_timeout, clock)),
                Err(error) => {
                    let may_try_again = is_about_encryption(&error);
                    errors.push(describe(&error.into()));
                    if !may_try_again {
                        break;
                    }
                }
            }
        }
        errors.dedup();
        bail!(errors.join("; then "))
    }

    /// Logs in at one address and greets the server, all within the time limit for connecting.
    async fn try_address(
        &self,
        config: Config,
        address: &str,
        request_timeout: Duration,
        abandoned: Option<&Backend>,
        clock: &Clock,
    ) -> Result<(Connection, ServerRole)> {
        let attempt = async {
            let mut connection = self.log_in(config, address, request_timeout, clock).await?;
            let role = connection.greet(abandoned).await?;
            Ok((connection, role))
        };
        match timeout(self.connect_timeout, attempt).await {
            Ok(result) => result,
            Err(_) => bail!("no answer within {:?}", self.connect_timeout),
        }
    }

    /// Tries each address in turn, until one has a server of the wanted kind.
    ///
    /// `abandoned` is the backend of the connection that this one replaces.
    pub async fn connect(
        &self,
        request_timeout: Duration,
        abandoned: Option<&Backend>,
        clock: &Clock,
    ) -> Result<Connection> {
        let mut servers: Vec<&Server> = self.all.iter().collect();
        if self.is_shuffled {
            fastrand::shuffle(&mut servers);
        }
        let mut errors = Vec::new();
        // For `prefer-standby`: the first server that works but is no standby.
        let mut fallback = None;
        for server in servers {
            let address = self.address(server);
            let configs = match self.resolve(server).await {
                Ok(configs) => configs,
                Err(error) => {
                    errors.push(format!("{address}: {}", describe(&error)));
                    continue;
                }
            };
            for config in configs {
                match self.try_address(config, &address, request_timeout, abandoned, clock).await {
                    Ok((connection, role)) => {
                        let Some(why) = self.session_attrs.objection(role) else { return Ok(connection) };
                        if self.session_attrs != SessionAttrs::PreferStandby {
                            errors.push(format!("{address}: {why}, against target_session_attrs"));
                        } else if fallback.is_none() {
                            fallback = Some(connection);
                        }
                    }
                    Err(error) => errors.push(format!("{address}: {}", describe(&error))),
                }
            }
        }
        errors.dedup();
        fallback.with_context(|| errors.join("; "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ports_of(url: &str) -> Result<Vec<u16>, &'static str> {
        let servers = list_servers(&ConnectionString::parse(url).unwrap())?;
        Ok(servers.iter().map(|server| server.port).collect())
    }

    #[test]
    fn each_host_has_its_own_port_or_the_common_one() {
        assert_eq!(ports_of("postgres://a:1,b:2/db"), Ok(vec![1, 2]));
        assert_eq!(ports_of("host=a,b"), Ok(vec![5432, 5432]));
        assert_eq!(ports_of("host=a,b port=7"), Ok(vec![7, 7]));
        assert_eq!(ports_of("postgres://a:1/db?port=7"), Ok(vec![7]));
    }

    #[test]
    fn ports_and_addresses_must_fit_the_hosts() {
        assert_eq!(ports_of("host=a,b,c port=1,2"), Err("url needs one port, or one for each host"));
        assert_eq!(ports_of("host=a,b hostaddr=127.0.0.1"), Err("url needs one hostaddr for each host"));
    }

    #[test]
    fn a_server_must_be_of_the_kind_that_target_session_attrs_names() {
        let objection = |written, role| SessionAttrs::parse(written).unwrap().objection(role);
        let primary = ServerRole { is_standby: false, is_read_only: false };
        let standby = ServerRole { is_standby: true, is_read_only: true };
        assert_eq!(objection(None, standby), None);
        assert_eq!(objection(Some("read-write"), primary), None);
        assert_eq!(objection(Some("read-write"), standby), Some("it is read-only"));
        assert_eq!(objection(Some("primary"), standby), Some("it is a standby"));
        assert_eq!(objection(Some("prefer-standby"), primary), Some("it is not a standby"));
        assert!(SessionAttrs::parse(Some("fastest")).is_err());
    }
}
