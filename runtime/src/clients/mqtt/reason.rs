//! MQTT's reason codes, in words.

use crate::support::text;

/// A longer remark of the broker is shortened in a message.
const MAX_REMARK_BYTES: usize = 300;

/// Why a broker answered as it did: a reason code of MQTT 5, or a return code of MQTT 3.1.1's CONNACK or SUBACK.
#[derive(Clone, Debug, PartialEq)]
pub struct Reason {
    pub code: u8,
    /// The broker's own words: its reason string, and the server that it refers to.
    remarks: Vec<String>,
}

impl Reason {
    pub const SUCCESS: u8 = 0x00;
    /// The lowest code that is a failure.
    pub const UNSPECIFIED: u8 = 0x80;
    pub const UNSUPPORTED_VERSION: u8 = 0x84;
    pub const CLIENT_ID_NOT_VALID: u8 = 0x85;
    pub const BAD_LOGIN: u8 = 0x86;
    pub const NOT_AUTHORIZED: u8 = 0x87;
    pub const SERVER_UNAVAILABLE: u8 = 0x88;
    pub const SERVER_BUSY: u8 = 0x89;
    pub const SERVER_SHUTTING_DOWN: u8 = 0x8b;
    pub const KEEP_ALIVE_TIMEOUT: u8 = 0x8d;
    pub const SESSION_TAKEN_OVER: u8 = 0x8e;
    pub const TOPIC_NAME_INVALID: u8 = 0x90;
    pub const PACKET_ID_IN_USE: u8 = 0x91;
    pub const RECEIVE_MAXIMUM_EXCEEDED: u8 = 0x93;
    pub const PACKET_TOO_LARGE: u8 = 0x95;
    pub const MESSAGE_RATE_TOO_HIGH: u8 = 0x96;
    pub const QUOTA_EXCEEDED: u8 = 0x97;
    pub const PAYLOAD_FORMAT_INVALID: u8 = 0x99;
    pub const NO_RETAIN: u8 = 0x9a;
    pub const USE_ANOTHER_SERVER: u8 = 0x9c;
    pub const SERVER_MOVED: u8 = 0x9d;
    pub const NO_SHARED_SUBSCRIPTIONS: u8 = 0x9e;
    pub const CONNECTION_RATE_EXCEEDED: u8 = 0x9f;
    pub const MAXIMUM_CONNECT_TIME: u8 = 0xa0;
    pub const NO_WILDCARDS: u8 = 0xa2;

    pub fn new(code: u8) -> Self {
        Self { code, remarks: Vec::new() }
    }

    pub(super) fn with_remark(mut self, remark: Option<String>) -> Self {
        if let Some(remark) = remark
            && !remark.is_empty()
        {
            self.remarks.push(remark);
        }
        self
    }

    /// The reason code that means the same as a return code of MQTT 3.1.1's CONNACK.
    pub(super) fn from_return_code(code: u8) -> Self {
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

    /// Whether the reason is about the broker's state or load, or about the connection, and so about no one message.
    pub fn is_transient(&self) -> bool {
        let is_away = matches!(
            self.code,
            Self::SERVER_UNAVAILABLE | Self::SERVER_SHUTTING_DOWN | Self::USE_ANOTHER_SERVER | Self::SERVER_MOVED
        );
        let is_overloaded = matches!(
            self.code,
            Self::SERVER_BUSY
                | Self::RECEIVE_MAXIMUM_EXCEEDED
                | Self::MESSAGE_RATE_TOO_HIGH
                | Self::QUOTA_EXCEEDED
                | Self::CONNECTION_RATE_EXCEEDED
        );
        let is_about_session = matches!(
            self.code,
            Self::KEEP_ALIVE_TIMEOUT | Self::SESSION_TAKEN_OVER | Self::PACKET_ID_IN_USE | Self::MAXIMUM_CONNECT_TIME
        );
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
            write!(f, ", {:?}", text::clip(remark, MAX_REMARK_BYTES))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_is_shown_by_name_or_else_by_code() {
        assert_eq!(Reason::new(0x87).to_string(), "not authorized");
        assert_eq!(Reason::new(0xb0).to_string(), "reason 0xb0");
        assert_eq!(Reason::new(0x01).to_string(), "reason 0x01");
    }

    #[test]
    fn the_brokers_remarks_are_quoted_and_bounded() {
        let moved = Reason::new(Reason::SERVER_MOVED)
            .with_remark(Some("see\nbelow".into()))
            .with_remark(Some(String::new()))
            .with_remark(None)
            .with_remark(Some("other:1883".into()));
        assert_eq!(moved.to_string(), r#"server moved, "see\nbelow", "other:1883""#);

        let wordy = Reason::new(Reason::UNSPECIFIED).with_remark(Some("x".repeat(1000))).to_string();
        assert!(wordy.ends_with("x…\"") && wordy.len() < 330, "{wordy}");
    }

    #[test]
    fn a_return_code_of_3_1_1_has_the_name_of_its_reason_code() {
        let name = |code| Reason::from_return_code(code).to_string();
        assert_eq!(name(0), "no error");
        assert_eq!(name(1), "unsupported protocol version");
        assert_eq!(name(2), "client identifier not valid");
        assert_eq!(name(3), "server unavailable");
        assert_eq!(name(4), "bad user name or password");
        assert_eq!(name(5), "not authorized");
        assert_eq!(name(0x8a), "banned");
    }

    #[test]
    fn a_granted_qos_or_a_lack_of_subscribers_is_no_failure() {
        for code in [0, 1, 2, 0x10] {
            assert!(!Reason::new(code).is_failure());
        }
        assert!(Reason::new(0x80).is_failure());
    }

    #[test]
    fn only_the_brokers_own_troubles_are_transient() {
        let transient: Vec<u8> = (0..=u8::MAX).filter(|code| Reason::new(*code).is_transient()).collect();
        assert_eq!(transient, [0x88, 0x89, 0x8b, 0x8d, 0x8e, 0x91, 0x93, 0x96, 0x97, 0x9c, 0x9d, 0x9f, 0xa0]);
    }
}
