//! `kind = "webhook"`: one POST for each row, in order.

use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use async_trait::async_trait;
use indexmap::IndexMap;
use reqwest::header::{CONTENT_TYPE, DATE, HeaderMap, HeaderName, HeaderValue, RETRY_AFTER};
use reqwest::{Client, StatusCode, redirect};
use serde::Deserialize;
use tokio_rustls::rustls::ClientConfig;
use url::Url;

use super::row::{GATEWAY_HEADER, ID_HEADER, Row};
use super::template::{Syntax, Template};
use super::{Answer, Refusal, Retry, Routes, Sink, Undelivered};
use crate::config::{At, ConfigError, Files, Period, Section};
use crate::model::text::clip;
use crate::outbox::Rows;
use crate::pipeline::Schemas;
use crate::support::describe;
use crate::support::tls::TlsConfig;

const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(300);
/// These are about the sender, the address or the moment. Any other 4xx is about the message.
const WORTH_A_RETRY: [u16; 8] = [401, 403, 404, 405, 407, 408, 425, 429];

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
    urls: Vec<Url>,
    headers: Vec<(HeaderName, Template)>,
    content_type: HeaderValue,
    body: Option<Template>,
    /// The answers besides 2xx that mean a row is delivered.
    accepted: Vec<StatusCode>,
    timeout: Duration,
    tls: Option<Box<ClientConfig>>,
    gateway: String,
}

impl WebhookConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let (keys, files): (Keys, _) = (section.read()?, section.files);
        let routes = super::routes(section, keys.routes)?;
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
            gateway: section.gateway.to_owned(),
        })
    }

    pub fn check(&self, files: &Files, schemas: &Schemas) -> Result<(), ConfigError> {
        let mut templates = self.headers.iter().map(|(_, value)| value).chain(&self.body);
        templates.try_for_each(|template| template.check(files, &self.routes, schemas))
    }

    /// Where a route leads, as far as may be said.
    pub fn origin(&self, route: usize) -> String {
        self.urls[route].origin().ascii_serialization()
    }
}

pub struct WebhookSink {
    config: WebhookConfig,
    client: Client,
    retry: Retry,
    answers: Vec<Answer>,
}

enum Failure {
    Refused(String),
    /// With the pause that the receiver asked for.
    ForNow(String, Duration),
}

impl WebhookSink {
    pub fn open(config: &WebhookConfig, retry: Retry) -> Result<Self> {
        // A redirect would turn the POST into a GET, or take the headers to another host.
        let mut client = Client::builder()
            .user_agent(concat!("edgehost/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .timeout(config.timeout);
        if let Some(tls) = &config.tls {
            client = client.use_preconfigured_tls((**tls).clone());
        }
        retry.health.up("nothing was sent yet");
        Ok(Self { config: config.clone(), client: client.build()?, retry, answers: Vec::new() })
    }

    async fn post(&self, route: usize, row: Row<'_>) -> Result<(), Failure> {
        let (config, id) = (&self.config, row.id().into_bytes());
        let fixed = [(ID_HEADER, id.clone()), ("idempotency-key", id), (GATEWAY_HEADER, config.gateway.clone().into())];
        let own = config.headers.iter().map(|(name, value)| (name.clone(), value.fill(row)));
        let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, config.content_type.clone())]);
        for (name, value) in fixed.into_iter().map(|(name, value)| (HeaderName::from_static(name), value)).chain(own) {
            _ = HeaderValue::from_bytes(value.trim_ascii()).map(|value| headers.insert(name, value));
        }
        let body = config.body.as_ref().map_or_else(|| row.body().into_owned(), |body| body.fill(row));
        let sent = self.client.post(config.urls[route].clone()).headers(headers).body(body).send().await;
        let mut answer =
            sent.map_err(|error| Failure::ForNow(describe(&error.without_url().into()), Duration::ZERO))?;
        let status = answer.status();
        let asked = retry_after(answer.headers()).unwrap_or_default().min(LONGEST_RETRY_AFTER);
        // Reading on lets the connection be used again.
        let start = answer.chunk().await.ok().flatten().unwrap_or_default();
        match status {
            _ if status.is_success() || config.accepted.contains(&status) => Ok(()),
            _ if is_refusal(status) => {
                // A receiver may repeat the path that it was asked for.
                let (text, path) = (String::from_utf8_lossy(&start), config.urls[route].path());
                let is_discreet = (path.len() < 2 || !text.contains(path))
                    && config.urls[route].query().is_none_or(|it| !text.contains(it));
                Err(Failure::Refused(format!("{status} {}", clip(if is_discreet { text.trim() } else { "" }, 200))))
            }
            _ if status.is_redirection() => {
                let advice =
                    format!("route to the new address, or set accept = [{}] if it took the row", status.as_u16());
                Err(Failure::ForNow(format!("it answers {status}, and no redirect is followed; {advice}"), asked))
            }
            _ => Err(Failure::ForNow(format!("it answers {status}"), asked)),
        }
    }

    /// Returns the refusal, if any. An error is an outage, and comes after the pause that it calls for.
    async fn try_row(&mut self, route: usize, row: Row<'_>) -> Result<Option<Refusal>> {
        let origin = self.config.origin(route);
        let refusal = match self.post(route, row).await {
            Ok(()) => None,
            Err(Failure::Refused(why)) => Some(Refusal { row: row.at, why }),
            Err(Failure::ForNow(why, asked)) => {
                self.retry.pause(format_args!("{origin}: {why}"), asked).await;
                bail!("{origin}: {why}");
            }
        };
        if refusal.is_none() {
            self.retry.health.count("delivered", 1);
        }
        self.retry.reset();
        self.retry.health.up(&origin);
        Ok(refusal)
    }

    /// Waits out any outage, and returns the refusals.
    async fn post_all(&mut self, route: usize, rows: impl Iterator<Item = Row<'_>>) -> Vec<Refusal> {
        let mut refusals = Vec::new();
        for row in rows {
            refusals.extend(loop {
                if let Ok(refusal) = self.try_row(route, row).await {
                    break refusal;
                }
            });
        }
        refusals
    }
}

fn is_refusal(status: StatusCode) -> bool {
    status.is_client_error() && !WORTH_A_RETRY.contains(&status.as_u16())
}

/// `Retry-After` is seconds or a date. A date is counted from the answer's own `Date`, as the clocks may differ.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok();
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    match text(RETRY_AFTER)?.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => date(RETRY_AFTER)?.duration_since(date(DATE).unwrap_or_else(SystemTime::now)).ok(),
    }
}

#[async_trait(?Send)]
impl Sink for WebhookSink {
    async fn send(&mut self, route: usize, rows: &Rows) {
        let refusals = self.post_all(route, Row::all(rows)).await;
        self.answers.push(Answer::new(route, rows, refusals));
    }

    async fn send_again(&mut self, route: usize, rows: &Rows) -> Result<Vec<Refusal>> {
        // After an error the whole batch comes again, so only its first row may end with one.
        let mut rows = Row::all(rows);
        let Some(first) = rows.next() else { return Ok(Vec::new()) };
        let mut refusals = Vec::from_iter(self.try_row(route, first).await?);
        refusals.extend(self.post_all(route, rows).await);
        Ok(refusals)
    }

    fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }

    async fn confirm(&mut self) -> Result<(), Undelivered> {
        Ok(())
    }
}
