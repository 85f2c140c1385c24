//! A decoder for Cayenne LPP, which many LoRaWAN sensors send.
//!
//! A payload is a series of a channel byte, a type byte and big-endian values. Each becomes a field
//! named for its type and channel, such as `temperature_3`.

use edgehost_sdk::{Message, decoder};
use serde_json::{Map, Value};

/// A type's name, the bytes of each value, whether they are signed, and each value's name and divisor.
type Layout = (&'static str, usize, bool, &'static [(&'static str, f64)]);

fn layout(code: u8) -> Option<Layout> {
    Some(match code {
        0 => ("digital_in", 1, false, &[("", 1.0)]),
        1 => ("digital_out", 1, false, &[("", 1.0)]),
        2 => ("analog_in", 2, true, &[("", 100.0)]),
        3 => ("analog_out", 2, true, &[("", 100.0)]),
        101 => ("illuminance", 2, false, &[("", 1.0)]),
        102 => ("presence", 1, false, &[("", 1.0)]),
        103 => ("temperature", 2, true, &[("", 10.0)]),
        104 => ("humidity", 1, false, &[("", 2.0)]),
        113 => ("accelerometer", 2, true, &[("x", 1000.0), ("y", 1000.0), ("z", 1000.0)]),
        115 => ("barometer", 2, false, &[("", 10.0)]),
        134 => ("gyrometer", 2, true, &[("x", 100.0), ("y", 100.0), ("z", 100.0)]),
        136 => ("gps", 3, true, &[("latitude", 10_000.0), ("longitude", 10_000.0), ("altitude", 100.0)]),
        _ => return None,
    })
}

fn number(bytes: &[u8], signed: bool) -> f64 {
    let start = if signed && bytes[0] >= 0x80 { -1 } else { 0 };
    bytes.iter().fold(start, |number: i32, byte| number << 8 | i32::from(*byte)).into()
}

#[decoder]
fn decode(message: &Message) -> Result<Map<String, Value>, String> {
    let (mut fields, mut rest) = (Map::new(), &message.payload[..]);
    while let [channel, code, after @ ..] = rest {
        let (name, width, signed, parts) =
            layout(*code).ok_or(format!("channel {channel} has the unknown type {code}"))?;
        let (bytes, after) =
            after.split_at_checked(width * parts.len()).ok_or(format!("{name}_{channel} is cut short"))?;
        let values =
            bytes.chunks(width).zip(parts).map(|(bytes, (part, divisor))| (*part, number(bytes, signed) / divisor));
        let value = match values.collect::<Vec<_>>()[..] {
            [(_, only)] => only.into(),
            ref several => several.iter().copied().collect(),
        };
        fields.insert(format!("{name}_{channel}"), value);
        rest = after;
    }
    if fields.is_empty() || !rest.is_empty() { Err("the payload is cut short".into()) } else { Ok(fields) }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn signed_and_composite_values_are_decoded() {
        let payload = [3, 0x67, 0xff, 0xd7, 1, 0x88, 0x06, 0x76, 0x5f, 0xf2, 0x96, 0x0a, 0x00, 0x03, 0xe8];
        let gps = json!({"latitude": 42.3519, "longitude": -87.9094, "altitude": 10.0});
        assert_eq!(json!(decode(&Message::new(payload)).unwrap()), json!({"temperature_3": -4.1, "gps_1": gps}));
    }

    #[test]
    fn a_short_payload_is_rejected() {
        assert_eq!(decode(&Message::new([3, 0x67, 1])).unwrap_err(), "temperature_3 is cut short");
    }
}
