//! The keys of `[http]`.

use serde::Deserialize;

use crate::clients::listener::Endpoint;
use crate::clients::tls::TlsConfig;
use crate::config::{At, ConfigError, Secret, Section};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    listen: At<String>,
    #[serde(default)]
    token: Secret,
    tls: Option<At<TlsConfig>>,
    #[serde(default)]
    allow_anonymous: bool,
    max_connections: Option<u16>,
}

#[derive(Clone)]
pub struct HttpConfig {
    pub endpoint: Endpoint,
    pub(super) token: Secret,
}

impl HttpConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: Keys = section.read()?;
        let missing_guard = (keys.token.reveal().is_none() && !keys.allow_anonymous).then_some("token");
        let endpoint = Endpoint::new(
            section.files,
            &keys.listen,
            keys.tls.as_ref(),
            missing_guard,
            keys.max_connections.unwrap_or(256).into(),
        )?;
        Ok(Self { endpoint, token: keys.token })
    }
}
