//! Turns a Kafka record into an event. A record that a gateway forwarded becomes the event that it was there.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rdkafka::Message;
use rdkafka::message::Headers;
use serde_json::{Map, Value};

use crate::clients::kafka::{CONTEXT_HEADER, HEADERS_HEADER, RECEIVED_AT_HEADER, TOPIC_HEADER};
use crate::journal::RecordHeader;
use crate::model::bronze::{Envelope, GATEWAY_HEADER, HEADER_TOMBSTONE, ID_HEADER};
use crate::model::external_log::Fingerprint;
use crate::model::{PLAUSIBLE, TIME_RANGE, json};
use crate::support::{clock, process};

/// The name under which bronze's `headers` has the record's key.
const HEADER_KEY: &str = "edgehost-key";

/// A fetched record, ready for the journal.
pub struct Record {
    pub fingerprint: Fingerprint,
    pub received_at: i64,
    /// The record in the journal's format.
    pub packed: Vec<u8>,
}

impl Record {
    pub fn new(message: &impl Message, now_micros: i64) -> Self {
        let SortedHeaders { forwarded, own } = SortedHeaders::of(message);
        let received_at = match forwarded.received_at {
            Some(received_at) => received_at,
            None => produced_at(message, &forwarded, now_micros).unwrap_or(now_micros),
        };
        // A forwarded event keeps the topic that it had at its gateway, even if that was none.
        let topic = match forwarded.topic {
            Some(topic) => Some(topic),
            None if forwarded.id.is_some() => None,
            None => Some(message.topic()),
        };
        let headers = merge_headers(&own, forwarded.headers);
        let envelope = Envelope { topic, headers: headers.as_deref(), context: forwarded.context };

        let fingerprint = fingerprint(message);
        let record_header =
            RecordHeader { offset: fingerprint.offset, received_at, gateway: forwarded.gateway, origin: forwarded.id };
        let packed = record_header.pack(envelope, message.payload().unwrap_or_default());
        Self { fingerprint, received_at, packed }
    }

    /// About how much memory the record takes while it waits.
    pub fn memory_bytes(&self) -> usize {
        self.packed.len() + size_of::<Self>()
    }
}

/// The record's offset, with a checksum of its timestamp, key and value.
pub fn fingerprint(message: &impl Message) -> Fingerprint {
    let timestamp_millis = message.timestamp().to_millis().unwrap_or_default();
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&timestamp_millis.to_le_bytes());
    hasher.update(message.key().unwrap_or_default());
    hasher.update(message.payload().unwrap_or_default());
    Fingerprint { offset: message.offset() as u64, checksum: hasher.finalize() }
}

/// The record's timestamp in microseconds, if it can be believed.
fn produced_at(message: &impl Message, forwarded: &Forwarded<'_>, now_micros: i64) -> Option<i64> {
    let time = message.timestamp().to_millis()?.saturating_mul(1000);
    let is_plausible = PLAUSIBLE.contains(&time.saturating_sub(now_micros));
    // Another producer may replay old records, but a gateway stamps each with its clock as it sends it.
    let is_from_unset_clock = forwarded.id.is_some() && clock::is_unset(time);
    (is_plausible && !is_from_unset_clock).then_some(time)
}

/// A record's headers, sorted by who wrote them.
#[derive(Default)]
struct SortedHeaders<'a> {
    forwarded: Forwarded<'a>,
    /// All other headers, and after them the record's key and whether it is a tombstone.
    own: Vec<TextHeader<'a>>,
}

struct TextHeader<'a> {
    name: &'a str,
    value: Cow<'a, str>,
}

impl<'a> SortedHeaders<'a> {
    fn of(message: &'a impl Message) -> Self {
        let mut sorted = Self::default();
        if let Some(headers) = message.headers() {
            for index in 0..headers.count() {
                // The rdkafka crate panics on a name that is not UTF-8, which would stop every worker in turn.
                if let Some(header) = process::survive(|| headers.try_get(index)).flatten() {
                    sorted.add(header.key, header.value.unwrap_or_default());
                }
            }
        }
        if let Some(key) = message.key() {
            sorted.own.push(TextHeader { name: HEADER_KEY, value: as_text(key) });
        }
        if message.payload().is_none() {
            sorted.own.push(TextHeader { name: HEADER_TOMBSTONE, value: "true".into() });
        }
        sorted
    }

    fn add(&mut self, name: &'a str, value: &'a [u8]) {
        if let Ok(text) = str::from_utf8(value)
            && self.forwarded.try_set(name, text)
        {
            return;
        }
        self.own.push(TextHeader { name, value: as_text(value) });
    }
}

/// What a gateway's Kafka sink says of an event, in headers.
#[derive(Default)]
struct Forwarded<'a> {
    id: Option<&'a str>,
    gateway: Option<&'a str>,
    received_at: Option<i64>,
    topic: Option<&'a str>,
    context: Option<&'a str>,
    headers: Option<&'a str>,
}

impl<'a> Forwarded<'a> {
    /// Sets the field that a header names. Returns false if it names none, or cannot be what its name says.
    fn try_set(&mut self, name: &str, text: &'a str) -> bool {
        match name {
            ID_HEADER => self.id = Some(text),
            GATEWAY_HEADER => self.gateway = Some(text),
            TOPIC_HEADER => self.topic = Some(text),
            CONTEXT_HEADER if is_json_object(text) => self.context = Some(text),
            HEADERS_HEADER if is_json_object(text) => self.headers = Some(text),
            RECEIVED_AT_HEADER => {
                self.received_at = parse_received_at(text);
                return self.received_at.is_some();
            }
            _ => return false,
        }
        true
    }
}

fn is_json_object(text: &str) -> bool {
    text.starts_with('{') && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok()
}

/// Reads a time of receipt, unless the lake cannot hold it or it comes from a clock that was not set.
fn parse_received_at(text: &str) -> Option<i64> {
    let time = chrono::DateTime::parse_from_rfc3339(text).ok()?.timestamp_micros();
    (TIME_RANGE.contains(&time) && !clock::is_unset(time)).then_some(time)
}

/// The bytes as they are if they are UTF-8, and otherwise in base64 after the prefix `base64:`.
fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => format!("base64:{}", STANDARD.encode(bytes)).into(),
    }
}

/// One JSON object of the headers that the event had at its gateway and the record's own. The record's own win.
fn merge_headers<'a>(own: &[TextHeader<'_>], forwarded: Option<&'a str>) -> Option<Cow<'a, str>> {
    let own = json::object_of_texts(own.iter().map(|header| (header.name, &*header.value)));
    match (forwarded, own) {
        (None, None) => None,
        (Some(forwarded), None) => Some(forwarded.into()),
        (None, Some(own)) => Some(own.into()),
        (Some(forwarded), Some(own)) => {
            let parse = |json: &str| serde_json::from_str::<Map<String, Value>>(json).unwrap_or_default();
            let mut members = parse(forwarded);
            members.extend(parse(&own));
            Some(Value::Object(members).to_string().into())
        }
    }
}

#[cfg(test)]
mod tests {
    use rdkafka::Timestamp;
    use rdkafka::message::{Header, OwnedHeaders, OwnedMessage};

    use super::*;
    use crate::model::MICROS_PER_SECOND;

    /// 2026-01-01T00:01:00Z.
    const NOW: i64 = clock::EARLIEST_SET_TIME + 60 * MICROS_PER_SECOND;
    const PRODUCED_AT: i64 = NOW - MICROS_PER_SECOND;
    const PLAIN: RecordHeader<'static> =
        RecordHeader { offset: 7, received_at: PRODUCED_AT, gateway: None, origin: None };

    /// A record at offset 7 of topic `t`, with the value `{}`.
    fn message(headers: &[[&str; 2]]) -> OwnedMessage {
        let mut all = OwnedHeaders::new();
        for [key, value] in headers {
            all = all.insert(Header { key, value: Some(*value) });
        }
        let timestamp = Timestamp::CreateTime(PRODUCED_AT / 1000);
        OwnedMessage::new(Some(b"{}".to_vec()), None, "t".into(), timestamp, 0, 7, Some(all))
    }

    #[test]
    fn a_plain_record_keeps_its_topic_time_and_headers() {
        let envelope = Envelope { topic: Some("t"), headers: Some(r#"{"unit":"C"}"#), context: None };
        assert_eq!(Record::new(&message(&[["unit", "C"]]), NOW).packed, PLAIN.pack(envelope, b"{}"));
    }

    #[test]
    fn a_tombstone_is_marked_and_a_binary_key_is_kept_in_base64() {
        let timestamp = Timestamp::CreateTime(PRODUCED_AT / 1000);
        let tombstone = OwnedMessage::new(None, Some(vec![0xff]), "t".into(), timestamp, 0, 7, None);
        let headers = r#"{"edgehost-key":"base64:/w==","edgehost-tombstone":"true"}"#;
        let envelope = Envelope { topic: Some("t"), headers: Some(headers), context: None };
        assert_eq!(Record::new(&tombstone, NOW).packed, PLAIN.pack(envelope, b""));
    }

    #[test]
    fn a_forwarded_record_becomes_the_event_that_it_was_at_its_gateway() {
        let forwarded = message(&[
            [ID_HEADER, "log:5"],
            [GATEWAY_HEADER, "north"],
            [RECEIVED_AT_HEADER, "2026-01-01T00:00:00Z"],
            [CONTEXT_HEADER, r#"{"id":"f01"}"#],
            [HEADERS_HEADER, r#"{"unit":"F","qos":"1"}"#],
            ["unit", "C"],
        ]);
        let header = RecordHeader {
            offset: 7,
            received_at: clock::EARLIEST_SET_TIME,
            gateway: Some("north"),
            origin: Some("log:5"),
        };
        let envelope =
            Envelope { topic: None, headers: Some(r#"{"unit":"C","qos":"1"}"#), context: Some(r#"{"id":"f01"}"#) };
        assert_eq!(Record::new(&forwarded, NOW).packed, header.pack(envelope, b"{}"));
    }

    #[test]
    fn a_header_that_cannot_be_what_its_name_says_stays_a_header() {
        let odd = message(&[[CONTEXT_HEADER, "[1]"], [RECEIVED_AT_HEADER, "1970-01-01T00:00:00Z"]]);
        let headers = r#"{"edgehost-context":"[1]","edgehost-received-at":"1970-01-01T00:00:00Z"}"#;
        let envelope = Envelope { topic: Some("t"), headers: Some(headers), context: None };
        assert_eq!(Record::new(&odd, NOW).packed, PLAIN.pack(envelope, b"{}"));
    }

    #[test]
    fn a_timestamp_that_cannot_be_believed_is_replaced_by_the_time_of_the_fetch() {
        let received_at = |headers: &[[&str; 2]], produced_at: i64| {
            let message = message(headers).set_timestamp(Timestamp::CreateTime(produced_at / 1000));
            Record::new(&message, NOW).received_at
        };
        let in_2025 = clock::EARLIEST_SET_TIME - MICROS_PER_SECOND;
        assert_eq!(received_at(&[], 0), NOW);
        assert_eq!(received_at(&[], in_2025), in_2025);
        assert_eq!(received_at(&[[ID_HEADER, "log:5"]], in_2025), NOW);
    }

    #[test]
    fn the_checksum_keeps_its_stored_form() {
        let message = OwnedMessage::new(Some(b"v".to_vec()), Some(b"k".to_vec()), "t".into(), 1.into(), 0, 7, None);
        let checksum = crc32fast::hash(b"\x01\0\0\0\0\0\0\0kv");
        assert_eq!(fingerprint(&message), Fingerprint { offset: 7, checksum });
    }
}
