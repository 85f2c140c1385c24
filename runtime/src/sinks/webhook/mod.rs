//! `kind = "webhook"`: one POST for each row, in order.

mod config;
mod response;

use std::time::Duration;

use anyhow::{Result, bail};
use async_trait::async_trait;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Client, redirect};

pub use config::REGISTRATION;
use config::WebhookConfig;
use response::{PostOutcome, Response};

use super::row::{GATEWAY_HEADER, ID_HEADER, Row};
use super::{Answer, Refusal, Retry, Sink, Undelivered};
use crate::outbox::Rows;
use crate::support::describe;

pub struct WebhookSink {
    config: WebhookConfig,
    client: Client,
    retry: Retry,
    answers: Vec<Answer>,
}

/// Sets a header, unless HTTP does not allow its value.
fn set_header(headers: &mut HeaderMap, name: HeaderName, value: &[u8]) {
    if let Ok(value) = HeaderValue::from_bytes(value.trim_ascii()) {
        headers.insert(name, value);
    }
}

impl WebhookSink {
    pub fn open(config: &WebhookConfig, retry: Retry) -> Result<Self> {
        let mut client = Client::builder()
            .user_agent(concat!("edgehost/", env!("CARGO_PKG_VERSION")))
            // A redirect would turn the POST into a GET, or take the headers to another host.
            .redirect(redirect::Policy::none())
            .timeout(config.timeout);
        if let Some(tls) = &config.tls {
            client = client.use_preconfigured_tls((**tls).clone());
        }
        retry.health.up("nothing was sent yet");
        Ok(Self { config: config.clone(), client: client.build()?, retry, answers: Vec::new() })
    }

    /// The headers of a row's request. A header in the config replaces one of ours that has the same name.
    fn headers_of(&self, row: Row<'_>) -> HeaderMap {
        let id = row.id();
        let mut headers = HeaderMap::new();
        headers.insert(CONTENT_TYPE, self.config.content_type.clone());
        set_header(&mut headers, HeaderName::from_static(ID_HEADER), id.as_bytes());
        set_header(&mut headers, HeaderName::from_static("idempotency-key"), id.as_bytes());
        set_header(&mut headers, HeaderName::from_static(GATEWAY_HEADER), self.config.gateway.as_bytes());
        for (name, template) in &self.config.headers {
            set_header(&mut headers, name.clone(), &template.fill(row));
        }
        headers
    }

    async fn post(&self, route: usize, row: Row<'_>) -> PostOutcome {
        let url = &self.config.urls[route];
        let headers = self.headers_of(row);
        let body = match &self.config.body {
            Some(template) => template.fill(row),
            None => row.body().into_owned(),
        };
        match self.client.post(url.clone()).headers(headers).body(body).send().await {
            Ok(response) => Response::read(response, &self.retry.clock).await.outcome(url, &self.config.accepted),
            Err(error) => {
                // The URL may hold a secret.
                let why = describe(&error.without_url().into());
                PostOutcome::Outage { why, retry_after: Duration::ZERO }
            }
        }
    }

    /// Posts a row once, and returns its refusal, if any. An error is an outage, and comes after the pause for it.
    async fn try_row(&mut self, route: usize, row: Row<'_>) -> Result<Option<Refusal>> {
        let origin = self.config.origin(route);
        let refusal = match self.post(route, row).await {
            PostOutcome::Delivered => {
                self.retry.health.count("delivered", 1);
                None
            }
            PostOutcome::Refused { why } => Some(Refusal { row: row.index, why }),
            PostOutcome::Outage { why, retry_after } => {
                self.retry.pause(format_args!("{origin}: {why}"), retry_after).await;
                bail!("{origin}: {why}");
            }
        };
        self.retry.reset();
        self.retry.health.up(&origin);
        Ok(refusal)
    }

    /// Posts a row until it is delivered or refused, however long an outage lasts.
    async fn post_until_answered(&mut self, route: usize, row: Row<'_>) -> Option<Refusal> {
        loop {
            if let Ok(refusal) = self.try_row(route, row).await {
                return refusal;
            }
        }
    }
}

#[async_trait(?Send)]
impl Sink for WebhookSink {
    async fn send(&mut self, route: usize, rows: &Rows) {
        let mut refusals = Vec::new();
        for row in Row::all(rows) {
            if let Some(refusal) = self.post_until_answered(route, row).await {
                refusals.push(refusal);
            }
        }
        self.answers.push(Answer::new(route, rows, refusals));
    }

    async fn send_again(&mut self, route: usize, rows: &Rows) -> Result<Vec<Refusal>> {
        let mut refusals = Vec::new();
        for row in Row::all(rows) {
            // After an error the whole batch comes again, so only its first row may end with one.
            let refusal = if row.index == 0 {
                self.try_row(route, row).await?
            } else {
                self.post_until_answered(route, row).await
            };
            if let Some(refusal) = refusal {
                refusals.push(refusal);
            }
        }
        Ok(refusals)
    }

    fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }

    /// There is nothing to wait for, since `send` has waited for the answer to each row.
    async fn confirm(&mut self) -> Result<(), Undelivered> {
        Ok(())
    }
}
