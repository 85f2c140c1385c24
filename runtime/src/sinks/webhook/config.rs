//! The keys of `kind = "webhook"`.

use std::time::Duration;

use indexmap::IndexMap;
use reqwest::StatusCode;
use reqwest::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use serde::Deserialize;
use tokio_rustls::rustls::ClientConfig;
use url::Url;

use super::WebhookSink;
use crate::clients::tls::TlsConfig;
use crate::config::{At, ConfigError, Files, Period, Registration, Section};
use crate::model::table::Schemas;
use crate::sinks::template::{Syntax, Template};
use crate::sinks::{self, Retry, Routes, Sink, SinkConfig};

pub const REGISTRATION: Registration<dyn SinkConfig> =
    Registration::new("webhook", |section| Ok(Box::new(WebhookConfig::read(section)?)));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    routes: IndexMap<At<String>, At<String>>,
    #[serde(default)]
    headers: IndexMap<At<String>, At<String>>,
    body: Option<At<String>>,
    #[serde(default)]
    accept: Vec<At<u16>>,
    timeout: Option<Period>,
    tls: Option<At<TlsConfig>>,
}

#[derive(Clone)]
pub struct WebhookConfig {
    pub routes: Routes,
    /// For each route. All but its host may be a secret.
    pub(super) urls: Vec<Url>,
    pub(super) headers: Vec<(HeaderName, Template)>,
    pub(super) content_type: HeaderValue,
    pub(super) body: Option<Template>,
    /// The answers besides 2xx that mean a row is delivered.
    pub(super) accepted: Vec<StatusCode>,
    pub(super) timeout: Duration,
    pub(super) tls: Option<Box<ClientConfig>>,
    pub(super) gateway: String,
}

impl WebhookConfig {
    fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let (keys, files): (Keys, _) = (section.read()?, section.files);
        let routes = sinks::routes(section, keys.routes)?;
        let urls = routes.iter().map(|(_, text)| {
            let url = Url::parse(text.get_ref()).ok().filter(|it| ["http", "https"].contains(&it.scheme()));
            url.filter(|_| !text.get_ref().contains("{{"))
                .ok_or_else(|| files.error(text, "a route leads to a fixed URL that begins with http:// or https://"))
        });
        let (mut headers, mut content_type) = (Vec::new(), None);
        for (name, value) in keys.headers.iter().filter(|(_, value)| !value.get_ref().is_empty()) {
            let template = Template::read(value, Syntax::Header, files)?;
            match (HeaderName::try_from(name.get_ref()), HeaderValue::try_from(template.sample(""))) {
                (Ok(name), Ok(value)) if name == CONTENT_TYPE => content_type = Some(value),
                (Ok(name), Ok(_)) => headers.push((name, template)),
                _ => return Err(files.error(name, "this header has a character that HTTP does not allow")),
            }
        }
        let is_text = keys
            .body
            .as_ref()
            .map(|body| body.get_ref().trim_start())
            .is_some_and(|body| body.starts_with("{{") || !(body.starts_with('{') || body.starts_with("[{\"")));
        let default_type = if is_text { "text/plain; charset=utf-8" } else { "application/json" };
        let content_type = content_type.unwrap_or(HeaderValue::from_static(default_type));
        let syntax = match content_type.to_str().unwrap_or_default().to_lowercase() {
            name if name.contains("json") => Syntax::Json,
            name if name.contains("urlencoded") => Syntax::Form,
            _ => Syntax::Plain,
        };
        // 303 is how HTTP says that a POST was taken, and that its result is elsewhere.
        let mut accepted = vec![StatusCode::SEE_OTHER];
        for code in &keys.accept {
            let status = StatusCode::from_u16(*code.get_ref()).ok().filter(|it| (200..600).contains(&it.as_u16()));
            accepted.push(status.ok_or_else(|| files.error(code, "accept takes HTTP status codes, such as [302]"))?);
        }
        let urls: Vec<Url> = urls.collect::<Result<_, _>>()?;
        // Without the key `tls` too, the verifier is ours, whose errors say how to make a good certificate.
        let secure_route = routes.iter().zip(&urls).find(|(_, url)| url.scheme() == "https");
        let tls = keys.tls.or_else(|| secure_route.map(|((_, text), _)| At::new(text.span(), TlsConfig::default())));
        Ok(Self {
            accepted,
            urls,
            routes,
            headers,
            content_type,
            body: keys.body.map(|body| Template::read(&body, syntax, files)).transpose()?,
            timeout: keys.timeout.map_or(Duration::from_secs(10), |period| period.0),
            tls: tls.map(|tls| TlsConfig::client(&tls, files).map(Box::new)).transpose()?,
            gateway: section.core.gateway.to_owned(),
        })
    }

    /// Where a route leads, as far as may be said.
    pub fn origin(&self, route: usize) -> String {
        self.urls[route].origin().ascii_serialization()
    }
}

impl SinkConfig for WebhookConfig {
    fn routes(&self) -> &Routes {
        &self.routes
    }

    fn destination(&self, route: usize) -> String {
        self.origin(route)
    }

    fn shown_target(&self, route: usize) -> String {
        self.origin(route)
    }

    fn check(&self, files: &Files, schemas: &Schemas) -> Result<(), ConfigError> {
        let mut templates = self.headers.iter().map(|(_, value)| value).chain(&self.body);
        templates.try_for_each(|template| template.check(files, &self.routes, schemas))
    }

    fn open(&self, retry: Retry) -> anyhow::Result<Box<dyn Sink>> {
        Ok(Box::new(WebhookSink::open(self, retry)?))
    }
}
