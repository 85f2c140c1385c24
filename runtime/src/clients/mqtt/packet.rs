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

/// A PUBLISH: one message.
pub struct Publish {
    pub topic: Bytes,
    pub payload: Bytes,
    pub qos: u8,
    /// The packet id, which a message has only at QoS 1 and 2.
    pub id: u16,
    pub retain: bool,
    /// Names and values, which only MQTT 5 can carry.
    pub user_properties: Vec<(String, String)>,
    /// Whether the message was over the size limit, so that `payload` is only its start.
    pub is_truncated: bool,
}

/// What a client says in its CONNECT.
pub struct Login {
    pub client_id: String,
    /// Whether the client starts a new session, in place of any that it had.
    pub clean_start: bool,
    /// Whether the session outlives the connection.
    pub is_persistent: bool,
    pub keep_alive_seconds: u16,
    pub username: String,
    pub password: String,
}

/// What a broker says when it accepts a login. Only MQTT 5 can state limits.
pub struct Welcome {
    /// Whether the broker has resumed an earlier session of this client.
    pub session_present: bool,
    /// The keep-alive that the client must use in place of its own.
    pub keep_alive_seconds: Option<u16>,
    /// How many unacknowledged messages the client may have sent. MQTT calls it the receive maximum.
    pub max_in_flight: Option<u16>,
    pub max_packet_bytes: Option<u32>,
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
            max_in_flight: None,
            max_packet_bytes: None,
            maximum_qos: 2,
            has_retain: true,
            has_wildcards: true,
            has_shared_subscriptions: true,
        }
    }
}

/// A broker's answer to a CONNECT.
pub enum ConnAck {
    Accepted(Welcome),
    /// The broker does not speak the protocol version of the CONNECT.
    WrongVersion,
    Refused(Reason),
}

/// A packet that was received.
pub enum Packet {
    Connect(Login),
    /// A CONNECT with a protocol level that edgehost does not speak.
    UnsupportedConnect {
        level: u8,
    },
    ConnAck(ConnAck),
    Publish(Publish),
    /// The packet id of a message at QoS 1, and the broker's answer to it. Before MQTT 5, that is always success.
    PubAck(u16, Reason),
    /// The sender will not repeat the QoS 2 message with this packet id, and may use the id for another.
    PubRel {
        id: u16,
    },
    Subscribe {
        id: u16,
        filter_count: usize,
    },
    Unsubscribe {
        id: u16,
        filter_count: usize,
    },
    SubAck {
        id: u16,
        /// Each filter's reason is a failure, or has the granted QoS as its code.
        reasons: Vec<Reason>,
    },
    PingReq,
    Disconnect {
        reason: Reason,
        /// Whether the packet sets the session's expiry to 0.
        ends_session: bool,
    },
    /// A packet that calls for no action, such as a PINGRESP.
    Other,
}
