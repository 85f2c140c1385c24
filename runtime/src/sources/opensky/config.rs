//! The keys of `kind = "opensky"`.

use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::pace::{Pace, Refill};
use crate::config::{At, ConfigError, Files, Period, Registration, Secret, Section};
use crate::sources::{Intake, Source, SourceConfig};

const DEFAULT_URL: &str = "https://opensky-network.org/api";
const DEFAULT_TOKEN_URL: &str =
    "https://auth.opensky-network.org/auth/realms/opensky-network/protocol/openid-connect/token";
const ANONYMOUS_CREDITS_PER_DAY: u32 = 400;
const ACCOUNT_CREDITS_PER_DAY: u32 = 4000;

pub const REGISTRATION: Registration<dyn SourceConfig> =
    Registration::new::<OpenSkyKeys>("opensky", |section| Ok(Box::new(OpenSkyConfig::read(section)?)));

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "OpenSky source")]
struct OpenSkyKeys {
    /// The stream that gets an event for each aircraft.
    stream: At<String>,
    /// The base URL of the API. Default: OpenSky's.
    url: Option<At<String>>,
    /// The URL from which access tokens are fetched. Default: OpenSky's.
    token_url: Option<At<String>>,
    /// The id of your OpenSky account's API client. Default: anonymous access.
    #[serde(default)]
    client_id: Secret,
    /// The secret of that API client. Set both `client_id` and `client_secret`, or neither.
    #[serde(default)]
    client_secret: Secret,
    /// The shortest time between two polls.
    #[serde(default = "Period::seconds::<15>")]
    every: Period,
    /// The area to watch, as `[lamin, lomin, lamax, lomax]` in degrees. Default: the whole world.
    #[serde(rename = "box")]
    area: Option<At<[f64; 4]>>,
    /// How many API credits the gateway may spend in a day, until the server says how many remain. Default: 400, or
    /// 4,000 with an account; no limit at another `url`.
    credits_per_day: Option<u32>,
    /// Takes the place of `credits_per_day` for a licensed account, whose credits refill each hour.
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
    /// Whether the config says how often credits are refilled. If so, that is not guessed from their number.
    pub(super) is_refill_known: bool,
}

/// The area to watch. The names are the API's, for the lowest and the highest latitude and longitude.
struct BoundingBox {
    lamin: f64,
    lomin: f64,
    lamax: f64,
    lomax: f64,
}

impl BoundingBox {
    fn read(written: &At<[f64; 4]>, files: &Files) -> Result<Self, ConfigError> {
        let [lamin, lomin, lamax, lomax] = *written.get_ref();
        let latitudes_fit = -90.0 <= lamin && lamin < lamax && lamax <= 90.0;
        let longitudes_fit = -180.0 <= lomin && lomin < lomax && lomax <= 180.0;
        if !(latitudes_fit && longitudes_fit) {
            let why = "box is [lamin, lomin, lamax, lomax]: the south-west corner, then the north-east, in degrees";
            return Err(files.error(written, why));
        }
        Ok(Self { lamin, lomin, lamax, lomax })
    }

    fn add_to_query(&self, url: &mut Url) {
        url.query_pairs_mut()
            .append_pair("lamin", &self.lamin.to_string())
            .append_pair("lomin", &self.lomin.to_string())
            .append_pair("lamax", &self.lamax.to_string())
            .append_pair("lomax", &self.lomax.to_string());
    }

    fn square_degrees(&self) -> f64 {
        (self.lamax - self.lamin) * (self.lomax - self.lomin)
    }
}

/// The URL that is written, or else the default, with `suffix` added.
fn http_url(written: Option<&At<String>>, default: &str, suffix: &str) -> Result<Url, String> {
    let base = match written {
        Some(text) if !text.get_ref().is_empty() => text.get_ref(),
        _ => default,
    };
    match Url::parse(&format!("{}{suffix}", base.trim_end_matches('/'))) {
        Ok(url) if ["http", "https"].contains(&url.scheme()) => Ok(url),
        _ => Err(format!("url and token_url must look like {default}")),
    }
}

impl OpenSkyKeys {
    fn pace(&self, states_url: &Url, square_degrees: f64, files: &Files) -> Result<Pace, ConfigError> {
        let every = self.every.0;
        if let Some(hourly) = &self.credits_per_hour {
            if self.credits_per_day.is_some() {
                return Err(files.error(hourly, "set credits_per_day or credits_per_hour, not both"));
            }
            return Ok(Pace::new(every, square_degrees, Some(*hourly.get_ref()), Refill::Hourly));
        }
        let daily = self.credits_per_day.or(self.default_credits_per_day(states_url));
        Ok(Pace::new(every, square_degrees, daily, Refill::Daily))
    }

    fn default_credits_per_day(&self, states_url: &Url) -> Option<u32> {
        // Another server with the same API need not have OpenSky's allowances.
        if !states_url.as_str().starts_with(DEFAULT_URL) {
            return None;
        }
        let has_account = self.client_id.reveal().is_some();
        Some(if has_account { ACCOUNT_CREDITS_PER_DAY } else { ANONYMOUS_CREDITS_PER_DAY })
    }
}

impl OpenSkyConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: OpenSkyKeys = section.read()?;
        section.stream(&keys.stream)?;
        if keys.client_id.reveal().is_some() != keys.client_secret.reveal().is_some() {
            return Err(section.error("set both client_id and client_secret, or neither"));
        }
        let mut states_url =
            http_url(keys.url.as_ref(), DEFAULT_URL, "/states/all?extended=1").map_err(|why| section.error(why))?;
        let mut square_degrees = f64::INFINITY;
        if let Some(written) = &keys.area {
            let area = BoundingBox::read(written, section.files)?;
            area.add_to_query(&mut states_url);
            square_degrees = area.square_degrees();
        }
        let pace = keys.pace(&states_url, square_degrees, section.files)?;
        let token_url = http_url(keys.token_url.as_ref(), DEFAULT_TOKEN_URL, "").map_err(|why| section.error(why))?;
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
