//! Filters rows whose key was seen before.

mod recent;

use std::hash::Hasher;

use edgehost_sdk::settings::one_or_many;
use edgehost_sdk::{Batch, Bits, Kind, Outcome, Planner, Step, Value, export_step};
use recent::{Digest, RecentKeys};
use serde::Deserialize;
use siphasher::sip128::{Hasher128, SipHasher13};

/// At 24 bytes a key, the state stays well under the host's limit.
const MOST_KEYS: usize = 250_000;
const DEFAULT_MAX_KEYS: usize = 100_000;
const DEFAULT_TIME_COLUMN: &str = "_received_at";

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
struct Settings {
    /// The columns whose values make a row a repeat of an earlier one.
    #[serde(deserialize_with = "one_or_many")]
    #[cfg_attr(test, schemars(extend("type" = ["string", "array"])))]
    key: Vec<String>,
    /// For how long after a row its key counts as seen, such as `10m`. Default: as long as the key is remembered.
    within: Option<String>,
    /// The timestamp column by which `within` is measured.
    #[cfg_attr(test, schemars(extend("default" = DEFAULT_TIME_COLUMN)))]
    time: Option<String>,
    /// How many keys to remember, up to 250,000.
    #[cfg_attr(test, schemars(range(min = 1, max = MOST_KEYS), extend("default" = DEFAULT_MAX_KEYS)))]
    max_keys: Option<usize>,
}

struct Dedupe {
    key: Vec<usize>,
    /// The time column, and how many microseconds a key is remembered for.
    within: Option<(usize, u64)>,
    seen: RecentKeys,
}

impl Dedupe {
    /// A row with a null in its key has none, and repeats nothing.
    fn digest(&self, batch: &Batch, row: usize) -> Option<Digest> {
        let mut hasher = SipHasher13::new();
        for place in &self.key {
            match batch.columns[*place].value(row) {
                Value::Null => return None,
                Value::Boolean(on) => hasher.write_u8(on.into()),
                Value::Long(number) | Value::Timestamp(number) => hasher.write_i64(number),
                Value::Double(number) => hasher.write_u64((number + 0.0).to_bits()),
                Value::String(text) => {
                    hasher.write(text.as_bytes());
                    hasher.write_u8(0xff);
                }
            }
        }
        Some(hasher.finish128().as_bytes())
    }

    fn is_first(&mut self, batch: &Batch, row: usize) -> bool {
        let Some(digest) = self.digest(batch, row) else { return true };
        let (time, within) = match self.within.map(|(place, within)| (batch.columns[place].value(row), within)) {
            Some((Value::Timestamp(time), within)) => (time, within),
            Some(_) => return true,
            None => (0, u64::MAX),
        };
        let repeat = self.seen.time_of(&digest).is_some_and(|last| last.abs_diff(time) < within);
        if !repeat {
            self.seen.let_through(digest, time);
        }
        !repeat
    }
}

impl Step for Dedupe {
    type Settings = Settings;

    fn configure(settings: Settings, plan: &mut Planner) -> Result<Self, String> {
        let max_keys = settings.max_keys.unwrap_or(DEFAULT_MAX_KEYS);
        if settings.key.is_empty() || !(1..=MOST_KEYS).contains(&max_keys) {
            return Err(format!("needs a column in with.key, and with.max_keys from 1 to {MOST_KEYS}"));
        }
        let key = settings.key.iter().map(|name| plan.read(name).map(|(place, _)| place)).collect::<Result<_, _>>()?;
        let within = match (settings.within, settings.time) {
            (Some(within), time) => {
                let within = humantime::parse_duration(&within)
                    .map_err(|why| format!("has a wrong setting with.within: {why}"))?;
                let place = plan.read_as(time.as_deref().unwrap_or(DEFAULT_TIME_COLUMN), Kind::Timestamp)?;
                Some((place, within.as_micros().try_into().unwrap_or(u64::MAX)))
            }
            (None, Some(_)) => return Err("needs with.within, because it has with.time".into()),
            (None, None) => None,
        };
        plan.stateful();
        Ok(Self { key, within, seen: RecentKeys::new(max_keys) })
    }

    fn process(&mut self, batch: Batch) -> Result<Outcome, String> {
        let keep = Bits::from_fn(batch.rows as usize, |row| self.is_first(&batch, row));
        Ok(Outcome { keep: Some(keep.into_bytes()), ..Outcome::default() })
    }

    /// For each key, the least recently let through first: its digest, then its time in little-endian order.
    fn save(&self) -> Vec<u8> {
        let mut state = Vec::with_capacity(self.seen.len() * 24);
        for (digest, time) in self.seen.iter() {
            state.extend_from_slice(digest);
            state.extend_from_slice(&time.to_le_bytes());
        }
        state
    }

    fn restore(&mut self, mut state: &[u8]) -> Result<(), String> {
        while !state.is_empty() {
            let (digest, rest) = state.split_first_chunk().ok_or("the state is not dedupe's")?;
            let (time, rest) = rest.split_first_chunk().ok_or("the state is not dedupe's")?;
            self.seen.let_through(*digest, i64::from_le_bytes(*time));
            state = rest;
        }
        Ok(())
    }
}

export_step!(Dedupe);

#[cfg(test)]
#[path = "../../../settings_schema.rs"]
mod settings_schema;
