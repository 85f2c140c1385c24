//! OpenSky's REST API, with OAuth2 client credentials.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use reqwest::{Client, Response, StatusCode};
use serde::Deserialize;
use tokio::time::Instant;

use super::OpenSkyConfig;
use crate::model::limits::REQUEST_BYTES;

pub enum Reply {
    States { body: Vec<u8>, remaining_credits: Option<u32> },
    OutOfCredits { retry_after: Option<Duration> },
}

pub struct Api {
    config: OpenSkyConfig,
    client: Client,
    /// With the time to renew it.
    token: Option<(String, Instant)>,
}

async fn body(mut response: Response) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)? {
        body.extend_from_slice(&chunk);
        ensure!(body.len() <= REQUEST_BYTES, "the reply is larger than the limit of 16 MiB");
    }
    Ok(body)
}

fn number(response: &Response, header: &str) -> Option<u32> {
    response.headers().get(header)?.to_str().ok()?.trim().parse::<f64>().ok().map(|number| number.ceil() as u32)
}

impl Api {
    pub fn new(config: &OpenSkyConfig) -> Result<Self> {
        let client = Client::builder().user_agent(concat!("edgehost/", env!("CARGO_PKG_VERSION")));
        Ok(Self {
            config: config.clone(),
            client: client.connect_timeout(Duration::from_secs(15)).timeout(Duration::from_secs(90)).build()?,
            token: None,
        })
    }

    async fn log_in(&self, id: &str, secret: &str) -> Result<(String, Instant)> {
        #[derive(Deserialize)]
        struct Grant {
            access_token: String,
            expires_in: Option<u32>,
        }

        let form = [("grant_type", "client_credentials"), ("client_id", id), ("client_secret", secret)];
        let response = self
            .client
            .post(self.config.token_url.clone())
            .form(&form)
            .send()
            .await
            .map_err(reqwest::Error::without_url)?;
        ensure!(response.status().is_success(), "it answered {}; check client_id and client_secret", response.status());
        // The parser's complaint could quote the token.
        let grant: Grant =
            serde_json::from_slice(&body(response).await?).ok().context("its answer holds no access_token")?;
        Ok((
            grant.access_token,
            Instant::now() + Duration::from_secs(grant.expires_in.unwrap_or(1800).into()).mul_f64(0.9),
        ))
    }

    async fn get(&mut self) -> Result<Response> {
        let mut request = self.client.get(self.config.states_url.clone());
        if let (Some(id), Some(secret)) = (self.config.client_id.reveal(), self.config.client_secret.reveal()) {
            let token = match self.token.take().filter(|(_, renew_at)| Instant::now() < *renew_at) {
                Some(token) => token,
                None => self.log_in(id, secret).await.context("cannot log in to OpenSky")?,
            };
            request = request.bearer_auth(&self.token.insert(token).0);
        }
        request.send().await.map_err(reqwest::Error::without_url).context("cannot reach OpenSky")
    }

    pub async fn states(&mut self) -> Result<Reply> {
        let mut response = self.get().await?;
        if response.status() == StatusCode::UNAUTHORIZED && self.token.take().is_some() {
            response = self.get().await?;
        }
        match response.status() {
            StatusCode::OK => Ok(Reply::States {
                remaining_credits: number(&response, "x-rate-limit-remaining"),
                body: body(response).await?,
            }),
            StatusCode::TOO_MANY_REQUESTS => {
                let seconds =
                    number(&response, "x-rate-limit-retry-after-seconds").or(number(&response, "retry-after"));
                Ok(Reply::OutOfCredits { retry_after: seconds.map(|seconds| Duration::from_secs(seconds.into())) })
            }
            status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
                bail!("OpenSky answered {status}; check client_id and client_secret")
            }
            status => bail!("OpenSky answered {status}"),
        }
    }
}
