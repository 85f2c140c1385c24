//! The keys of `kind = "opensky"`.

use std::time::Duration;

use serde::Deserialize;
use url::Url;

use super::pace::{Pace, Refill};
use crate::config::{At, ConfigError, Period, Registration, Secret, Section};
use crate::sources::{Intake, Source, SourceConfig};

const URL: &str = "https://opensky-network.org/api";
const TOKEN_URL: &str = "https://auth.opensky-network.org/auth/realms/opensky-network/protocol/openid-connect/token";

pub const REGISTRATION: Registration<dyn SourceConfig> =
    Registration::new("opensky", |section| Ok(Box::new(OpenSkyConfig::read(section)?)));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    stream: At<String>,
    url: Option<At<String>>,
    token_url: Option<At<String>>,
    #[serde(default)]
    client_id: Secret,
    #[serde(default)]
    client_secret: Secret,
    every: Option<Period>,
    #[serde(rename = "box")]
    area: Option<At<[f64; 4]>>,
    credits_per_day: Option<u32>,
    credits_per_hour: Option<At<u32>>,
}

#[derive(Clone)]
pub struct OpenSkyConfig {
    pub(super) stream: String,
    pub(super) states_url: Url,
    pub(super) token_url: Url,
    pub(super) client_id: Secret,
    pub(super) client_secret: Secret,
    pub(super) pace: Pace,
    /// The config says how often credits are refilled, so that is not guessed from their number.
    pub(super) is_refill_known: bool,
}

impl OpenSkyConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: Keys = section.read()?;
        section.stream(&keys.stream)?;
        if keys.client_id.reveal().is_some() != keys.client_secret.reveal().is_some() {
            return Err(section.error("set both client_id and client_secret, or neither"));
        }
        let url = |written: &Option<At<String>>, default: &str, path: &str| {
            let base = written.as_ref().map(|it| it.get_ref().as_str()).filter(|it| !it.is_empty()).unwrap_or(default);
            let url = Url::parse(&format!("{}{path}", base.trim_end_matches('/')))
                .ok()
                .filter(|url| ["http", "https"].contains(&url.scheme()));
            url.ok_or_else(|| section.error(format!("url and token_url must look like {default}")))
        };
        let mut states_url = url(&keys.url, URL, "/states/all?extended=1")?;
        let mut square_degrees = f64::INFINITY;
        if let Some(area) = &keys.area {
            let [lamin, lomin, lamax, lomax] = *area.get_ref();
            if !(-90.0 <= lamin && lamin < lamax && lamax <= 90.0 && -180.0 <= lomin && lomin < lomax && lomax <= 180.0)
            {
                return Err(section.files.error(
                    area,
                    "box is [lamin, lomin, lamax, lomax]: the south-west corner, then the north-east, in degrees",
                ));
            }
            states_url.query_pairs_mut().extend_pairs(
                ["lamin", "lomin", "lamax", "lomax"].into_iter().zip(area.get_ref().map(|it| it.to_string())),
            );
            square_degrees = (lamax - lamin) * (lomax - lomin);
        }
        // Another server with the same API need not have OpenSky's allowances.
        let allowance =
            states_url.as_str().starts_with(URL).then_some(if keys.client_id.reveal().is_some() { 4000 } else { 400 });
        let every = keys.every.map_or(Duration::from_secs(15), |every| every.0);
        let pace = match (keys.credits_per_day, &keys.credits_per_hour) {
            (Some(_), Some(hourly)) => {
                return Err(section.files.error(hourly, "set credits_per_day or credits_per_hour, not both"));
            }
            (None, Some(hourly)) => Pace::new(every, square_degrees, Some(*hourly.get_ref()), Refill::Hourly),
            (daily, None) => Pace::new(every, square_degrees, daily.or(allowance), Refill::Daily),
        };
        let token_url = url(&keys.token_url, TOKEN_URL, "")?;
        Ok(Self {
            stream: keys.stream.into_inner(),
            states_url,
            token_url,
            client_id: keys.client_id,
            client_secret: keys.client_secret,
            pace,
            is_refill_known: keys.credits_per_day.is_some() || keys.credits_per_hour.is_some(),
        })
    }
}

impl SourceConfig for OpenSkyConfig {
    fn streams(&self) -> Vec<&str> {
        vec![&self.stream]
    }

    fn open(&self, name: &str, intake: &Intake) -> anyhow::Result<Option<Source>> {
        if intake.simulating {
            return Ok(None);
        }
        self.start(name, intake).map(Some)
    }
}

impl std::fmt::Display for OpenSkyConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "OpenSky at {} to {}, {}",
            self.states_url.host_str().unwrap_or_default(),
            self.stream,
            self.pace.explain(None, 0)
        )
    }
}
