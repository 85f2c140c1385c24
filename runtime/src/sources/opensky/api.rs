//! OpenSky's REST API, with OAuth2 client credentials.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use reqwest::{Client, Response, StatusCode};
use serde::Deserialize;

use super::OpenSkyConfig;
use crate::model::limits::MAX_REQUEST_BYTES;
use crate::support::clock::Clock;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(90);
/// How long a token is taken to last if the server does not say.
const DEFAULT_TOKEN_SECONDS: u32 = 1800;
/// A token is renewed once this share of its lifetime has passed.
const RENEW_AT_SHARE: f64 = 0.9;

pub enum Reply {
    States { body: Vec<u8>, remaining_credits: Option<u32> },
    OutOfCredits { retry_after: Option<Duration> },
}

/// A client of the API. Its errors leave out the URL, which may hold a secret.
pub struct Api {
    config: OpenSkyConfig,
    client: Client,
    clock: Clock,
    token: Option<AccessToken>,
}

struct AccessToken {
    text: String,
    renew_at: Instant,
}

async fn read_body(mut response: Response) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)? {
        body.extend_from_slice(&chunk);
        ensure!(body.len() <= MAX_REQUEST_BYTES, "the reply is larger than the limit of 16 MiB");
    }
    Ok(body)
}

/// Reads a header as a number, rounded up.
fn numeric_header(response: &Response, name: &str) -> Option<u32> {
    let text = response.headers().get(name)?.to_str().ok()?;
    let number: f64 = text.trim().parse().ok()?;
    Some(number.ceil() as u32)
}

impl Api {
    pub fn new(config: &OpenSkyConfig, clock: &Clock) -> Result<Self> {
        let client = Client::builder()
            .user_agent(concat!("edgehost/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(REQUEST_TIMEOUT)
            .build()?;
        Ok(Self { config: config.clone(), client, clock: clock.clone(), token: None })
    }

    async fn log_in(&self, id: &str, secret: &str) -> Result<AccessToken> {
        #[derive(Deserialize)]
        struct Grant {
            access_token: String,
            expires_in: Option<u32>,
        }

        let form = [("grant_type", "client_credentials"), ("client_id", id), ("client_secret", secret)];
        let request = self.client.post(self.config.token_url.clone()).form(&form);
        let response = request.send().await.map_err(reqwest::Error::without_url)?;
        ensure!(response.status().is_success(), "it answered {}; check client_id and client_secret", response.status());
        let body = read_body(response).await?;
        // The parser's complaint is dropped, because it could quote the token.
        let grant: Grant = serde_json::from_slice(&body).ok().context("its answer holds no access_token")?;
        let lifetime = Duration::from_secs(grant.expires_in.unwrap_or(DEFAULT_TOKEN_SECONDS).into());
        Ok(AccessToken { text: grant.access_token, renew_at: self.clock.instant() + lifetime.mul_f64(RENEW_AT_SHARE) })
    }

    /// Sends the request for states. With credentials, it first logs in unless it has a fresh token.
    async fn request_states(&mut self) -> Result<Response> {
        let mut request = self.client.get(self.config.states_url.clone());
        if let Some(id) = self.config.client_id.reveal()
            && let Some(secret) = self.config.client_secret.reveal()
        {
            let token = match self.token.take() {
                Some(token) if self.clock.instant() < token.renew_at => token,
                _ => self.log_in(id, secret).await.context("cannot log in to OpenSky")?,
            };
            request = request.bearer_auth(&token.text);
            self.token = Some(token);
        }
        request.send().await.map_err(reqwest::Error::without_url).context("cannot reach OpenSky")
    }

    /// Gets the current state vectors. If the server refuses the token, it tries once more with a new one.
    pub async fn states(&mut self) -> Result<Reply> {
        let mut response = self.request_states().await?;
        if response.status() == StatusCode::UNAUTHORIZED && self.token.is_some() {
            self.token = None;
            response = self.request_states().await?;
        }
        match response.status() {
            StatusCode::OK => {
                let remaining_credits = numeric_header(&response, "x-rate-limit-remaining");
                Ok(Reply::States { remaining_credits, body: read_body(response).await? })
            }
            StatusCode::TOO_MANY_REQUESTS => {
                let seconds = numeric_header(&response, "x-rate-limit-retry-after-seconds")
                    .or_else(|| numeric_header(&response, "retry-after"));
                Ok(Reply::OutOfCredits { retry_after: seconds.map(|seconds| Duration::from_secs(seconds.into())) })
            }
            status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
                bail!("OpenSky answered {status}; check client_id and client_secret")
            }
            status => bail!("OpenSky answered {status}"),
        }
    }
}
