//! MQTT's reason codes, in words.

use crate::support::text;

/// Why a broker answered as it did: a reason code of MQTT 5, or a return code of MQTT 3.1.1's CONNACK or SUBACK.
#[derive(Clone, Debug, PartialEq)]
pub struct Reason {
    pub code: u8,
    /// The broker's own words: its reason string, and the server that it refers to.
    remarks: Vec<String>,
}

impl Reason {
    pub const UNSPECIFIED: u8 = 0x80;
    pub const UNSUPPORTED_VERSION: u8 = 0x84;
    pub const CLIENT_ID_NOT_VALID: u8 = 0x85;
    pub const BAD_LOGIN: u8 = 0x86;
    pub const NOT_AUTHORIZED: u8 = 0x87;
    pub const SERVER_UNAVAILABLE: u8 = 0x88;
    pub const SESSION_TAKEN_OVER: u8 = 0x8e;
    pub const TOPIC_NAME_INVALID: u8 = 0x90;
    pub const PACKET_TOO_LARGE: u8 = 0x95;
    pub const PAYLOAD_FORMAT_INVALID: u8 = 0x99;
    pub const NO_RETAIN: u8 = 0x9a;
    pub const NO_SHARED_SUBSCRIPTIONS: u8 = 0x9e;
    pub const NO_WILDCARDS: u8 = 0xa2;

    pub fn new(code: u8) -> Self {
        Self { code, remarks: Vec::new() }
    }

    pub(super) fn with_remark(mut self, remark: Option<String>) -> Self {
        self.remarks.extend(remark.filter(|remark| !remark.is_empty()));
        self
    }

    /// The reason code that means the same as a return code of MQTT 3.1.1's CONNACK.
    pub(super) fn of_return_code(code: u8) -> Self {
        Self::new(match code {
            1 => Self::UNSUPPORTED_VERSION,
            2 => Self::CLIENT_ID_NOT_VALID,
            3 => Self::SERVER_UNAVAILABLE,
            4 => Self::BAD_LOGIN,
            5 => Self::NOT_AUTHORIZED,
            other => other,
        })
    }

    pub fn is_failure(&self) -> bool {
        self.code >= Self::UNSPECIFIED
    }

    /// Whether it is about the broker's state or load, or about the connection, and so about no one message.
    pub fn is_passing(&self) -> bool {
        let is_away = matches!(self.code, 0x88 | 0x8b | 0x9c | 0x9d);
        let is_overloaded = matches!(self.code, 0x89 | 0x93 | 0x96 | 0x97 | 0x9f);
        let is_about_session = matches!(self.code, 0x8d | 0x8e | 0x91 | 0xa0);
        is_away || is_overloaded || is_about_session
    }

    fn name(&self) -> Option<&'static str> {
        Some(match self.code {
            0x00 => "no error",
            0x80 => "no reason given",
            0x81 => "malformed packet",
            0x82 => "protocol error",
            0x83 => "implementation specific error",
            0x84 => "unsupported protocol version",
            0x85 => "client identifier not valid",
            0x86 => "bad user name or password",
            0x87 => "not authorized",
            0x88 => "server unavailable",
            0x89 => "server busy",
            0x8a => "banned",
            0x8b => "server shutting down",
            0x8c => "bad authentication method",
            0x8d => "keep alive timeout",
            0x8e => "session taken over by another client with the same client_id",
            0x8f => "topic filter invalid",
            0x90 => "topic name invalid",
            0x91 => "packet identifier in use",
            0x92 => "packet identifier not found",
            0x93 => "receive maximum exceeded",
            0x94 => "topic alias invalid",
            0x95 => "packet too large",
            0x96 => "message rate too high",
            0x97 => "quota exceeded",
            0x98 => "administrative action",
            0x99 => "payload format invalid",
            0x9a => "retain not supported",
            0x9b => "QoS not supported",
            0x9c => "use another server",
            0x9d => "server moved",
            0x9e => "shared subscriptions not supported",
            0x9f => "connection rate exceeded",
            0xa0 => "maximum connect time",
            0xa1 => "subscription identifiers not supported",
            0xa2 => "wildcard subscriptions not supported",
            _ => return None,
        })
    }
}

impl std::fmt::Display for Reason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name)?,
            None => write!(f, "reason {:#04x}", self.code)?,
        }
        for remark in &self.remarks {
            write!(f, ", {:?}", text::clip(remark, 300))?;
        }
        Ok(())
    }
}
