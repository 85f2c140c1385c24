//! The keys of `kind = "postgres"` under `[sinks]`.

use std::time::Duration;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio_postgres::config::{SslMode, SslNegotiation};

use super::PostgresSink;
use super::servers::Servers;
use super::target::QualifiedName;
use super::url::ConnectionString;
use crate::clients::tls::TlsConfig;
use crate::config::schema::TABLE_PATTERN;
use crate::config::{At, ConfigError, Files, Period, Registration, Secret, Section};
use crate::model::table::Schemas;
use crate::sinks::{self, Retry, Routes, Sink, SinkConfig};

/// PostgreSQL would cut a longer name short without a word.
const MAX_NAME_BYTES: usize = 63;
/// Every table in PostgreSQL has these columns already.
const SYSTEM_COLUMNS: [&str; 6] = ["xmin", "xmax", "cmin", "cmax", "ctid", "tableoid"];

pub const REGISTRATION: Registration<dyn SinkConfig> =
    Registration::new::<PostgresKeys>("postgres", |section| Ok(Box::new(PostgresConfig::read(section)?)));

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "PostgreSQL sink")]
struct PostgresKeys {
    /// The database, as `postgres://user@host:5432/database`. The URL can have libpq's parameters.
    url: At<Secret>,
    /// Maps each of the gateway's tables to the database's `TABLE` or `SCHEMA.TABLE` that gets its rows.
    #[schemars(extend("propertyNames" = { "pattern": TABLE_PATTERN }))]
    routes: IndexMap<At<String>, At<String>>,
    /// The database user's password. Default: the one in `url`.
    #[serde(default)]
    password: Secret,
    /// The longest that one request may take. Both the gateway and the server enforce it.
    #[serde(default = "Period::seconds::<60>")]
    timeout: Period,
    /// The certificates for the connection. With this key, TLS is required. With `ca` in it, the server's certificate
    /// is checked too.
    tls: Option<At<TlsConfig>>,
}

#[derive(Clone)]
pub struct PostgresConfig {
    pub routes: Routes,
    /// The database's table for each route.
    pub(super) targets: Vec<QualifiedName>,
    pub(super) servers: Box<Servers>,
    pub(super) timeout: Duration,
}

/// How `sslmode` has a connection encrypted.
struct Encryption {
    /// The modes to try, in order.
    modes: &'static [SslMode],
    checks_certificate: bool,
}

impl Encryption {
    /// A CA in the config is never ignored, as it would be if a connection could fall back to plain text.
    fn of(sslmode: Option<&str>, has_tls_key: bool, has_ca: bool) -> Result<Self, &'static str> {
        let required = |checks_certificate| Self { modes: &[SslMode::Require], checks_certificate };
        let unchecked = |modes| Self { modes, checks_certificate: false };
        Ok(match sslmode {
            Some("disable") if has_tls_key => return Err("sslmode=disable goes against the key tls"),
            Some("disable") => unchecked(&[SslMode::Disable]),
            Some("verify-ca" | "verify-full") => required(true),
            Some("require") => required(has_ca),
            None | Some("prefer" | "allow") if has_ca || has_tls_key => required(has_ca),
            None | Some("prefer") => unchecked(&[SslMode::Prefer, SslMode::Disable]),
            Some("allow") => unchecked(&[SslMode::Disable, SslMode::Require]),
            Some(_) => return Err("sslmode is disable, prefer, allow, require, verify-ca or verify-full"),
        })
    }
}

/// The key `tls`, with the URL's parameters filling in the paths that it lacks.
fn tls_paths(keys: &PostgresKeys, url: &ConnectionString) -> Result<At<TlsConfig>, &'static str> {
    let mut tls = keys.tls.clone().unwrap_or(At::new(keys.url.span(), TlsConfig::default()));
    let path_in_url = |name| url.get(name).map(|path| At::new(keys.url.span(), path.to_owned()));
    let paths = tls.get_mut();
    if paths.ca.is_none() && url.get("sslrootcert") != Some("system") {
        paths.ca = path_in_url("sslrootcert");
    }
    if paths.cert.is_none() && paths.key.is_none() {
        paths.cert = path_in_url("sslcert");
        paths.key = path_in_url("sslkey");
        if paths.cert.is_some() != paths.key.is_some() {
            return Err("url needs both sslcert and sslkey");
        }
    }
    Ok(tls)
}

fn read_servers(keys: &PostgresKeys, files: &Files) -> Result<Servers, ConfigError> {
    let url_error = |why: &str| files.error(&keys.url, why);
    let url_text = keys.url.get_ref().reveal().unwrap_or_default();
    let url = ConnectionString::parse(url_text).map_err(|why| url_error(&why))?;
    let tls = tls_paths(keys, &url).map_err(url_error)?;

    let has_ca = tls.get_ref().ca.is_some() || url.get("sslrootcert").is_some();
    let encryption = Encryption::of(url.get("sslmode"), keys.tls.is_some(), has_ca).map_err(url_error)?;
    let mut client = if encryption.checks_certificate {
        TlsConfig::client(&tls, files)?
    } else {
        TlsConfig::unverifying_client(&tls, files)?
    };
    if url.parsed.get_ssl_negotiation() == SslNegotiation::Direct {
        if encryption.modes != [SslMode::Require] {
            return Err(url_error("sslnegotiation=direct needs sslmode=require, verify-ca or verify-full"));
        }
        client.alpn_protocols = vec![b"postgresql".to_vec()];
    }
    Servers::new(&url, keys.password.reveal(), encryption.modes, client).map_err(url_error)
}

fn read_target(written: &At<String>, files: &Files) -> Result<QualifiedName, ConfigError> {
    let name = QualifiedName::parse(written.get_ref());
    if name.parts().any(|part| part.is_empty() || part.len() > MAX_NAME_BYTES || part.contains('\0')) {
        return Err(files.error(written, format!("write TABLE or SCHEMA.TABLE, each of 1 to {MAX_NAME_BYTES} bytes")));
    }
    Ok(name)
}

/// Says why PostgreSQL cannot have a column of this name, if it cannot.
fn column_name_problem(name: &str) -> Option<String> {
    if name.len() > MAX_NAME_BYTES {
        Some(format!("is longer than PostgreSQL's {MAX_NAME_BYTES} bytes"))
    } else if SYSTEM_COLUMNS.contains(&name) {
        Some("is one of PostgreSQL's own".into())
    } else {
        None
    }
}

impl PostgresConfig {
    fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: PostgresKeys = section.read()?;
        let files = section.files;
        let servers = Box::new(read_servers(&keys, files)?);
        let routes = sinks::read_routes(section, keys.routes)?;
        let targets = routes.iter().map(|(_, target)| read_target(target, files)).collect::<Result<_, _>>()?;
        Ok(Self { routes, targets, servers, timeout: keys.timeout.0 })
    }
}

impl SinkConfig for PostgresConfig {
    fn routes(&self) -> &Routes {
        &self.routes
    }

    fn destination(&self, route: usize) -> String {
        format!("table {:?}", self.shown_target(route))
    }

    fn check(&self, files: &Files, schemas: &Schemas) -> Result<(), ConfigError> {
        for (table, target) in &self.routes {
            let Some(schema) = schemas.get(table) else { continue };
            for column in &schema.columns {
                if let Some(problem) = column_name_problem(&column.name) {
                    let why = format!("the column name {:?} {problem}; `select` can rename it", column.name);
                    return Err(files.error(target, why));
                }
            }
        }
        Ok(())
    }

    fn open(&self, retry: Retry) -> anyhow::Result<Box<dyn Sink>> {
        Ok(Box::new(PostgresSink::open(self, retry)))
    }
}
