//! The packets that edgehost acts on, the same for every protocol version.

use bytes::Bytes;

use super::Reason;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    /// MQTT 3.1, which only the listener speaks. Its packets are those of 3.1.1, but for CONNECT and CONNACK.
    V3_1,
    /// MQTT 3.1.1.
    V3,
    V5,
}

impl std::fmt::Display for Version {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::V3_1 => "MQTT 3.1",
            Self::V3 => "MQTT 3.1.1",
            Self::V5 => "MQTT 5",
        })
    }
}

pub struct Publish {
    pub topic: Bytes,
    pub payload: Bytes,
    pub qos: u8,
    pub id: u16,
    pub retain: bool,
    pub user_properties: Vec<(String, String)>,
    /// It was over the limit, and `payload` is only its start.
    pub is_cut: bool,
}

pub struct Login {
    pub client_id: String,
    /// Starts a new session.
    pub clean: bool,
    /// Has the session outlive the connection.
    pub kept: bool,
    pub keep_alive_seconds: u16,
    pub username: String,
    pub password: String,
}

/// What a broker says when it accepts a login. Only MQTT 5 can state limits.
pub struct Welcome {
    pub session_present: bool,
    pub keep_alive_seconds: Option<u16>,
    pub most_in_flight: Option<u16>,
    pub largest_packet_bytes: Option<u32>,
    pub maximum_qos: u8,
    pub has_retain: bool,
    pub has_wildcards: bool,
    pub has_shared_subscriptions: bool,
}

impl Welcome {
    pub fn without_limits(session_present: bool) -> Self {
        Self {
            session_present,
            keep_alive_seconds: None,
            most_in_flight: None,
            largest_packet_bytes: None,
            maximum_qos: 2,
            has_retain: true,
            has_wildcards: true,
            has_shared_subscriptions: true,
        }
    }
}

pub enum Verdict {
    Accepted(Welcome),
    WrongVersion,
    Refused(Reason),
}

pub enum Packet {
    Connect(Login),
    /// A CONNECT of a protocol level that is not spoken here.
    ConnectOfLevel(u8),
    ConnAck(Verdict),
    Publish(Publish),
    /// Before MQTT 5, the reason is always success.
    PubAck(u16, Reason),
    Release(u16),
    Subscribe {
        id: u16,
        filters: usize,
    },
    Unsubscribe {
        id: u16,
        filters: usize,
    },
    /// For each filter, a failure or the QoS that was granted.
    SubAck(u16, Vec<Reason>),
    Ping,
    Disconnect {
        reason: Reason,
        /// It sets the session's expiry to 0.
        ends_session: bool,
    },
    Other,
}
