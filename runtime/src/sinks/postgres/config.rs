//! `kind = "postgres"` under `[sinks]`.

use std::time::Duration;

use indexmap::IndexMap;
use serde::Deserialize;
use tokio_postgres::config::{SslMode, SslNegotiation};

use super::PostgresSink;
use super::servers::Servers;
use super::target::Name;
use super::url::ConnectionString;
use crate::clients::tls::TlsConfig;
use crate::config::{At, ConfigError, Files, Period, Registration, Secret, Section};
use crate::model::table::Schemas;
use crate::sinks::{self, Retry, Routes, Sink, SinkConfig};

/// PostgreSQL would cut a longer name short without a word.
const NAME_BYTES: usize = 63;
const TIMEOUT: Duration = Duration::from_secs(60);

pub const REGISTRATION: Registration<dyn SinkConfig> =
    Registration::new("postgres", |section| Ok(Box::new(PostgresConfig::read(section)?)));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    url: At<Secret>,
    routes: IndexMap<At<String>, At<String>>,
    #[serde(default)]
    password: Secret,
    timeout: Option<Period>,
    tls: Option<At<TlsConfig>>,
}

#[derive(Clone)]
pub struct PostgresConfig {
    pub routes: Routes,
    /// By route.
    pub(super) targets: Vec<Name>,
    pub(super) servers: Box<Servers>,
    pub(super) timeout: Duration,
}

/// How `sslmode` has a connection encrypted.
struct Encryption {
    /// To be tried in this order.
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

fn servers(keys: &Keys, files: &Files) -> Result<Servers, ConfigError> {
    let wrong = |why: &str| files.error(&keys.url, why);
    let url = ConnectionString::parse(keys.url.get_ref().reveal().unwrap_or_default()).map_err(|why| wrong(&why))?;

    // The key `tls` goes before the URL's parameters.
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
            return Err(wrong("url needs both sslcert and sslkey"));
        }
    }

    let has_ca = paths.ca.is_some() || url.get("sslrootcert").is_some();
    let encryption = Encryption::of(url.get("sslmode"), keys.tls.is_some(), has_ca).map_err(wrong)?;
    let mut client = if encryption.checks_certificate {
        TlsConfig::client(&tls, files)?
    } else {
        TlsConfig::unverifying_client(&tls, files)?
    };
    if url.parsed.get_ssl_negotiation() == SslNegotiation::Direct {
        if encryption.modes != [SslMode::Require] {
            return Err(wrong("sslnegotiation=direct needs sslmode=require, verify-ca or verify-full"));
        }
        client.alpn_protocols = vec![b"postgresql".to_vec()];
    }
    Servers::new(&url, keys.password.reveal(), encryption.modes, client).map_err(wrong)
}

impl PostgresConfig {
    fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: Keys = section.read()?;
        let files = section.files;
        let servers = servers(&keys, files)?.into();
        let routes = sinks::routes(section, keys.routes)?;
        let targets = routes.iter().map(|(_, written)| {
            let name = Name::of(written.get_ref());
            if name.parts().any(|part| part.is_empty() || part.len() > NAME_BYTES || part.contains('\0')) {
                return Err(
                    files.error(written, format!("write TABLE or SCHEMA.TABLE, each of 1 to {NAME_BYTES} bytes"))
                );
            }
            Ok(name)
        });
        Ok(Self {
            targets: targets.collect::<Result<_, _>>()?,
            routes,
            servers,
            timeout: keys.timeout.map_or(TIMEOUT, |period| period.0),
        })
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
            for name in schemas.get(table).iter().flat_map(|it| &it.columns).map(|it| it.name.as_str()) {
                let problem = match name {
                    _ if name.len() > NAME_BYTES => format!("is longer than PostgreSQL's {NAME_BYTES} bytes"),
                    "xmin" | "xmax" | "cmin" | "cmax" | "ctid" | "tableoid" => "is one of PostgreSQL's own".into(),
                    _ => continue,
                };
                return Err(files.error(target, format!("the column name {name:?} {problem}; `select` can rename it")));
            }
        }
        Ok(())
    }

    fn open(&self, retry: Retry) -> anyhow::Result<Box<dyn Sink>> {
        Ok(Box::new(PostgresSink::open(self, retry)))
    }
}
