//! The keys of `[http]`.

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

use crate::clients::listener::Endpoint;
use crate::clients::tls::TlsConfig;
use crate::config::{At, ConfigError, Secret, Section, schema};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "HTTP")]
struct HttpKeys {
    /// The address and port to listen on, such as `127.0.0.1:8080`.
    listen: At<String>,
    /// The bearer token that requests must carry.
    #[serde(default)]
    token: Secret,
    /// The certificates with which to serve HTTPS.
    tls: Option<At<TlsConfig>>,
    /// Whether the gateway may listen on an address other than loopback with no token and no client certificates.
    #[serde(default)]
    allow_anonymous: bool,
    /// The most connections at one time. Further connections are closed.
    #[serde(default = "default_max_connections")]
    #[schemars(range(min = 1))]
    max_connections: u16,
}

fn default_max_connections() -> u16 {
    256
}

#[derive(Clone)]
pub struct HttpConfig {
    pub endpoint: Endpoint,
    pub(super) token: Secret,
}

impl HttpConfig {
    pub fn schema(generator: &mut SchemaGenerator) -> Schema {
        schema::with_enabled_key::<HttpKeys>(generator, "Set it to `false` to turn the HTTP listener off.")
    }

    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: HttpKeys = section.read()?;
        let may_face_network = keys.token.reveal().is_some() || keys.allow_anonymous;
        let missing_guard = if may_face_network { None } else { Some("token") };
        let endpoint =
            Endpoint::new(section.files, &keys.listen, keys.tls.as_ref(), missing_guard, keys.max_connections.into())?;
        Ok(Self { endpoint, token: keys.token })
    }
}
