//! From a reply's state vectors to events with named fields. Values are passed on as written.

use std::io::Write;

use anyhow::{Context, Result};

use crate::model::json::scan::{self, Type, Value};
use crate::model::json::split;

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

pub struct Snapshot<'a> {
    /// Seconds since 1970.
    pub time: i64,
    states: Value<'a>,
}

impl<'a> Snapshot<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Self> {
        let read = || {
            let reply = str::from_utf8(split::trim(body)).ok()?;
            let states =
                scan::member(reply, "states").filter(|states| matches!(states.kind, Type::Array | Type::Null))?;
            Some(Self { time: scan::member(reply, "time")?.raw.parse().ok()?, states })
        };
        read().context("OpenSky's reply is not JSON with `time` and `states`")
    }

    /// What is no vector goes on as it is, to be rejected.
    pub fn for_each_event(&self, mut take: impl FnMut(&[u8])) {
        let mut event = Vec::new();
        _ = scan::parse(self.states.raw, |_, vector| {
            if vector.kind != Type::Array {
                return take(vector.raw.as_bytes());
            }
            event.clear();
            _ = write!(event, "{{\"time\":{}", self.time);
            let mut at = 0;
            _ = scan::parse(vector.raw, |_, value| {
                _ = match FIELDS.get(at) {
                    Some(name) => write!(event, ",\"{name}\":{}", value.raw),
                    None => write!(event, ",\"field_{at}\":{}", value.raw),
                };
                at += 1;
            });
            event.push(b'}');
            take(&event);
        });
    }
}
