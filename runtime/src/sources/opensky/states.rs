//! From a reply's state vectors to events with named fields. Values are passed on as written.

use std::io::Write;

use anyhow::{Context, Result};

use crate::model::json::scan::{self, JsonType, Value};
use crate::model::json::split;

/// The names of a state vector's items, in their order.
const FIELDS: [&str; 18] = [
    "icao24",
    "callsign",
    "origin_country",
    "time_position",
    "last_contact",
    "longitude",
    "latitude",
    "baro_altitude",
    "on_ground",
    "velocity",
    "true_track",
    "vertical_rate",
    "sensors",
    "geo_altitude",
    "squawk",
    "spi",
    "position_source",
    "category",
];

/// One reply: the state of each aircraft at one time.
pub struct Snapshot<'a> {
    /// The snapshot's time, in seconds since 1970.
    pub time_seconds: i64,
    /// An array of state vectors, or null.
    states: Value<'a>,
}

impl<'a> Snapshot<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Self> {
        Self::try_parse(body).context("OpenSky's reply is not JSON with `time` and `states`")
    }

    fn try_parse(body: &'a [u8]) -> Option<Self> {
        let reply = str::from_utf8(split::trim(body)).ok()?;
        let states = scan::member(reply, "states")?;
        if !matches!(states.kind, JsonType::Array | JsonType::Null) {
            return None;
        }
        let time_seconds = scan::member(reply, "time")?.raw.parse().ok()?;
        Some(Self { time_seconds, states })
    }

    /// Calls `take` with each state vector as a JSON object. An item that is no vector is passed on as it is, for
    /// the pipeline to reject.
    pub fn for_each_event(&self, mut take: impl FnMut(&[u8])) {
        let mut event = Vec::new();
        _ = scan::parse(self.states.raw, |_, item| {
            if item.kind == JsonType::Array {
                event.clear();
                self.write_event(item.raw, &mut event);
                take(&event);
            } else {
                take(item.raw.as_bytes());
            }
        });
    }

    /// An item beyond the known ones is named by its index, as in `field_18`.
    fn write_event(&self, vector: &str, event: &mut Vec<u8>) {
        _ = write!(event, "{{\"time\":{}", self.time_seconds);
        let mut index = 0;
        _ = scan::parse(vector, |_, value| {
            _ = match FIELDS.get(index) {
                Some(name) => write!(event, ",\"{name}\":{}", value.raw),
                None => write!(event, ",\"field_{index}\":{}", value.raw),
            };
            index += 1;
        });
        event.push(b'}');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn events(reply: &str) -> Vec<String> {
        let mut events = Vec::new();
        let snapshot = Snapshot::parse(reply.as_bytes()).unwrap();
        snapshot.for_each_event(|event| events.push(String::from_utf8(event.to_vec()).unwrap()));
        events
    }

    #[test]
    fn each_vector_becomes_an_event_with_its_values_as_written() {
        assert_eq!(
            events(r#"{"time": 17, "states": [["4b1816", null, "CH", 1.50], "odd"]}"#),
            [r#"{"time":17,"icao24":"4b1816","callsign":null,"origin_country":"CH","time_position":1.50}"#, r#""odd""#]
        );
        assert!(events(r#"{"time": 17, "states": null}"#).is_empty());
    }

    #[test]
    fn an_unknown_item_is_named_by_its_index() {
        let reply = format!(r#"{{"time": 17, "states": [[{}9]]}}"#, "0,".repeat(FIELDS.len()));
        assert!(events(&reply)[0].ends_with(r#""category":0,"field_18":9}"#));
    }

    #[test]
    fn a_reply_needs_a_time_and_states() {
        for reply in ["<html>", r#"{"time": 17}"#, r#"{"states": []}"#, r#"{"time": 17, "states": {}}"#] {
            let error = Snapshot::parse(reply.as_bytes()).err().unwrap();
            assert_eq!(error.to_string(), "OpenSky's reply is not JSON with `time` and `states`");
        }
    }
}
