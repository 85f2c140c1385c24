//! `kind = "postgres"` under `[sinks]`.

use std::time::Duration;

use indexmap::IndexMap;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::target::Name;
use crate::config::{At, ConfigError, Files, Secret, Section};
use crate::pipeline::Schemas;
use crate::sinks::{self, Routes};
use crate::support::tls::TlsConfig;

/// PostgreSQL would cut a longer name short without a word.
const NAME_BYTES: usize = 63;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    url: At<Secret>,
    routes: IndexMap<At<String>, At<String>>,
    #[serde(default)]
    password: Secret,
    tls: Option<At<TlsConfig>>,
}

#[derive(Clone)]
pub struct PostgresConfig {
    pub routes: Routes,
    /// By route.
    pub(super) targets: Vec<Name>,
    pub(super) server: Box<tokio_postgres::Config>,
    pub(super) tls: MakeRustlsConnect,
}

/// Takes a parameter that tokio-postgres does not know out of a URL.
fn take_parameter(url: &mut String, name: &str) -> Option<String> {
    let (base, query) = url.split_once('?')?;
    let (found, rest): (Vec<_>, Vec<_>) = query.split('&').partition(|it| it.split('=').next() == Some(name));
    let value = percent_decode_str(found.last()?.split_once('=')?.1).decode_utf8_lossy().into_owned();
    *url = if rest.is_empty() { base.to_owned() } else { format!("{base}?{}", rest.join("&")) };
    Some(value)
}

impl PostgresConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let (keys, files): (Keys, _) = (section.read()?, section.files);
        let wrong = |why: &str| files.error(&keys.url, why);
        let mut url = keys.url.get_ref().reveal().unwrap_or_default().to_owned();
        let mut tls = keys.tls.clone().unwrap_or(At::new(keys.url.span(), TlsConfig::default()));
        let (mode, ca) = (take_parameter(&mut url, "sslmode"), take_parameter(&mut url, "sslrootcert"));
        tls.get_mut().ca =
            tls.get_ref().ca.clone().or(ca.clone().filter(|it| it != "system").map(|it| At::new(keys.url.span(), it)));
        // The parser's own message could repeat part of a password.
        // With a second `@`, so could the host and the database that it finds.
        let is_clear =
            !url.starts_with("postgres") || url.split('?').next().is_some_and(|it| it.matches('@').count() < 2);
        let mut server = url.parse::<tokio_postgres::Config>().ok().filter(|it| is_clear && !it.get_hosts().is_empty()).ok_or_else(|| {
            wrong("url must look like postgres://user:password@host:5432/database, with special characters percent-encoded")
        })?;
        let has_ca = ca.is_some() || tls.get_ref().ca.is_some();
        let (mode, verifies) = match mode.as_deref() {
            Some("disable") if keys.tls.is_some() => return Err(wrong("sslmode=disable goes against the key tls")),
            Some("disable") => (SslMode::Disable, false),
            Some("verify-ca" | "verify-full") => (SslMode::Require, true),
            Some("require") => (SslMode::Require, has_ca),
            None | Some("prefer" | "allow") if has_ca || keys.tls.is_some() => (SslMode::Require, has_ca),
            None | Some("prefer" | "allow") => (server.get_ssl_mode(), false),
            Some(_) => return Err(wrong("sslmode is disable, prefer, require, verify-ca or verify-full")),
        };
        let tls = if verifies { TlsConfig::client(&tls, files)? } else { TlsConfig::unverifying_client(&tls, files)? };
        // These notice a server that has vanished.
        server.ssl_mode(mode).keepalives_idle(Duration::from_secs(30)).tcp_user_timeout(Duration::from_secs(60));
        if server.get_application_name().is_none() {
            server.application_name("edgehost");
        }
        keys.password.reveal().into_iter().for_each(|password| _ = server.password(password));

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
            server: server.into(),
            tls: MakeRustlsConnect::new(tls),
        })
    }

    pub fn check(&self, files: &Files, schemas: &Schemas) -> Result<(), ConfigError> {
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

    /// Without the login.
    pub(super) fn address(&self) -> String {
        let host = match &self.server.get_hosts()[0] {
            Host::Tcp(name) => name.clone(),
            Host::Unix(folder) => folder.display().to_string(),
        };
        let port = self.server.get_ports().first().unwrap_or(&5432);
        format!("postgres://{host}:{port}/{}", self.server.get_dbname().unwrap_or_default())
    }
}
