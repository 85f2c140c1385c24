//! The keys of `kind = "webhook"`.

use std::time::Duration;

use indexmap::IndexMap;
use reqwest::StatusCode;
use reqwest::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio_rustls::rustls::ClientConfig;
use url::Url;

use super::WebhookSink;
use crate::clients::tls::TlsConfig;
use crate::config::schema::TABLE_PATTERN;
use crate::config::{At, ConfigError, Files, Period, Registration, Section};
use crate::model::table::Schemas;
use crate::sinks::template::{Syntax, Template};
use crate::sinks::{self, Retry, Routes, Sink, SinkConfig};

pub const REGISTRATION: Registration<dyn SinkConfig> =
    Registration::new::<WebhookKeys>("webhook", |section| Ok(Box::new(WebhookConfig::read(section)?)));

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "Webhook sink")]
struct WebhookKeys {
    /// Maps each table to the URL to which its rows are posted.
    #[schemars(extend("propertyNames" = { "pattern": TABLE_PATTERN }))]
    routes: IndexMap<At<String>, At<String>>,
    /// Maps the name of each header to a template for its value.
    #[serde(default)]
    headers: IndexMap<At<String>, At<String>>,
    /// A template for the request's body, in which `{{column}}` stands for the row's value. Default: the row, as JSON.
    body: Option<At<String>>,
    /// The HTTP status codes, besides 2xx and 303, that mean that a row is delivered.
    #[serde(default)]
    #[schemars(inner(range(min = 200, max = 599)))]
    accept: Vec<At<u16>>,
    /// The longest that one request may take.
    #[serde(default = "Period::seconds::<10>")]
    timeout: Period,
    /// The certificates for `https://`.
    tls: Option<At<TlsConfig>>,
}

#[derive(Clone)]
pub struct WebhookConfig {
    pub routes: Routes,
    /// The URL of each route. All of a URL but its host may be a secret.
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

/// The key `headers`, with `Content-Type` set apart.
struct Headers {
    content_type: Option<HeaderValue>,
    others: Vec<(HeaderName, Template)>,
}

fn read_headers(written: &IndexMap<At<String>, At<String>>, files: &Files) -> Result<Headers, ConfigError> {
    let mut headers = Headers { content_type: None, others: Vec::new() };
    for (name, value) in written {
        // An empty value, as from a variable that is not set, leaves the header out.
        if value.get_ref().is_empty() {
            continue;
        }
        let template = Template::parse(value, Syntax::Header, files)?;
        let invalid = || files.error(name, "this header has a character that HTTP does not allow");
        let name = HeaderName::try_from(name.get_ref()).map_err(|_| invalid())?;
        let sample = HeaderValue::try_from(template.sample("")).map_err(|_| invalid())?;
        if name == CONTENT_TYPE {
            headers.content_type = Some(sample);
        } else {
            headers.others.push((name, template));
        }
    }
    Ok(headers)
}

/// A body is JSON if its template starts as a JSON object or a list of objects does, and so is the default body.
fn default_content_type(body: Option<&At<String>>) -> HeaderValue {
    let is_json = body.is_none_or(|body| {
        let text = body.get_ref().trim_start();
        let starts_with_object = text.starts_with('{') && !text.starts_with("{{");
        starts_with_object || text.starts_with("[{\"")
    });
    HeaderValue::from_static(if is_json { "application/json" } else { "text/plain; charset=utf-8" })
}

/// How values must be escaped in a body of this type.
fn body_syntax(content_type: &HeaderValue) -> Syntax {
    let name = content_type.to_str().unwrap_or_default().to_lowercase();
    if name.contains("json") {
        Syntax::Json
    } else if name.contains("urlencoded") {
        Syntax::Form
    } else {
        Syntax::Plain
    }
}

fn read_accepted(written: &[At<u16>], files: &Files) -> Result<Vec<StatusCode>, ConfigError> {
    // 303 is how HTTP says that a POST was taken, and that its result is elsewhere.
    let mut accepted = vec![StatusCode::SEE_OTHER];
    for code in written {
        match StatusCode::from_u16(*code.get_ref()) {
            Ok(status) if (200..600).contains(&status.as_u16()) => accepted.push(status),
            _ => return Err(files.error(code, "accept takes HTTP status codes, such as [302]")),
        }
    }
    Ok(accepted)
}

fn read_url(written: &At<String>, files: &Files) -> Result<Url, ConfigError> {
    let is_template = written.get_ref().contains("{{");
    match Url::parse(written.get_ref()) {
        Ok(url) if ["http", "https"].contains(&url.scheme()) && !is_template => Ok(url),
        _ => Err(files.error(written, "a route leads to a fixed URL that begins with http:// or https://")),
    }
}

/// An empty `tls` table, if a route needs TLS. It brings in our verifier, whose errors say how to mend a certificate.
fn default_tls(routes: &Routes, urls: &[Url]) -> Option<At<TlsConfig>> {
    let secure_route = urls.iter().position(|url| url.scheme() == "https")?;
    let (_, written_url) = &routes[secure_route];
    Some(At::new(written_url.span(), TlsConfig::default()))
}

impl WebhookConfig {
    fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: WebhookKeys = section.read()?;
        let files = section.files;
        let routes = sinks::read_routes(section, keys.routes)?;
        let headers = read_headers(&keys.headers, files)?;
        let content_type = headers.content_type.unwrap_or_else(|| default_content_type(keys.body.as_ref()));
        let accepted = read_accepted(&keys.accept, files)?;
        let urls: Vec<Url> = routes.iter().map(|(_, url)| read_url(url, files)).collect::<Result<_, _>>()?;
        let body = match &keys.body {
            Some(body) => Some(Template::parse(body, body_syntax(&content_type), files)?),
            None => None,
        };
        let tls = match keys.tls.or_else(|| default_tls(&routes, &urls)) {
            Some(tls) => Some(Box::new(TlsConfig::client(&tls, files)?)),
            None => None,
        };
        Ok(Self {
            routes,
            urls,
            headers: headers.others,
            content_type,
            body,
            accepted,
            timeout: keys.timeout.0,
            tls,
            gateway: section.core.gateway.to_owned(),
        })
    }

    /// The scheme, host and port of a route's URL. The rest of the URL may be a secret.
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
        let header_templates = self.headers.iter().map(|(_, template)| template);
        for template in header_templates.chain(&self.body) {
            template.check(files, &self.routes, schemas)?;
        }
        Ok(())
    }

    fn open(&self, retry: Retry) -> anyhow::Result<Box<dyn Sink>> {
        Ok(Box::new(WebhookSink::open(self, retry)?))
    }
}
