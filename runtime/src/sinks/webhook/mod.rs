//! `kind = "webhook"`: one POST for each row, in order.

mod config;

use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use async_trait::async_trait;
use reqwest::header::{CONTENT_TYPE, DATE, HeaderMap, HeaderName, HeaderValue, RETRY_AFTER};
use reqwest::{Client, StatusCode, redirect};

pub use config::REGISTRATION;
use config::WebhookConfig;

use super::row::{GATEWAY_HEADER, ID_HEADER, Row};
use super::{Answer, Refusal, Retry, Sink, Undelivered};
use crate::outbox::Rows;
use crate::support::describe;
use crate::support::text::clip;

const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(300);
/// These are about the sender, the address or the moment. Any other 4xx is about the message.
const WORTH_A_RETRY: [u16; 8] = [401, 403, 404, 405, 407, 408, 425, 429];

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
