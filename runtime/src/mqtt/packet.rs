//! The packets that edgehost acts on, the same for both protocol versions.

use bytes::Bytes;
use rumqttc::mqttbytes::v4 as v3;
use rumqttc::v5::mqttbytes::v5;

use super::Welcome;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    V3,
    V5,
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

pub enum Verdict {
    Accepted(Welcome),
    WrongVersion,
    Refused(String),
}

/// What a broker says to a publish. MQTT 3.1.1 can only take it.
pub enum Receipt {
    Taken,
    Refused(String),
    NotNow(String),
}

pub enum Packet {
    Connect(Login),
    ConnAck(Verdict),
    Publish(Publish),
    PubAck(u16, Receipt),
    Release(u16),
    Subscribe {
        id: u16,
        filters: usize,
    },
    Unsubscribe {
        id: u16,
        filters: usize,
    },
    /// Whether each filter was granted.
    SubAck(Vec<bool>),
    Ping,
    /// With its reason code.
    Disconnect(u8),
    Other,
}

pub(super) fn from_v3(packet: v3::Packet, is_cut: bool) -> Packet {
    match packet {
        v3::Packet::Connect(it) => {
            let (username, password) = it.login.map(|login| (login.username, login.password)).unwrap_or_default();
            Packet::Connect(Login {
                client_id: it.client_id,
                clean: it.clean_session,
                kept: !it.clean_session,
                keep_alive_seconds: it.keep_alive,
                username,
                password,
            })
        }
        v3::Packet::ConnAck(it) => Packet::ConnAck(match it.code {
            v3::ConnectReturnCode::Success => {
                Verdict::Accepted(Welcome { session_present: it.session_present, ..Welcome::default() })
            }
            code => Verdict::Refused(format!("{code:?}")),
        }),
        v3::Packet::Publish(it) => Packet::Publish(Publish {
            topic: it.topic.into(),
            payload: it.payload,
            qos: it.qos as u8,
            id: it.pkid,
            retain: it.retain,
            user_properties: Vec::new(),
            is_cut,
        }),
        v3::Packet::PubAck(it) => Packet::PubAck(it.pkid, Receipt::Taken),
        v3::Packet::PubRel(it) => Packet::Release(it.pkid),
        v3::Packet::Subscribe(it) => Packet::Subscribe { id: it.pkid, filters: it.filters.len() },
        v3::Packet::Unsubscribe(it) => Packet::Unsubscribe { id: it.pkid, filters: it.topics.len() },
        v3::Packet::SubAck(it) => Packet::SubAck(
            it.return_codes.iter().map(|code| matches!(code, v3::SubscribeReasonCode::Success(_))).collect(),
        ),
        v3::Packet::PingReq => Packet::Ping,
        _ => Packet::Other,
    }
}

pub(super) fn from_v5(packet: v5::Packet, is_cut: bool) -> Packet {
    match packet {
        v5::Packet::Connect(it, _will, login) => {
            let (username, password) = login.map(|login| (login.username, login.password)).unwrap_or_default();
            Packet::Connect(Login {
                client_id: it.client_id,
                clean: it.clean_start,
                kept: !it.clean_start || it.properties.is_some_and(|it| it.session_expiry_interval > Some(0)),
                keep_alive_seconds: it.keep_alive,
                username,
                password,
            })
        }
        v5::Packet::ConnAck(it) => Packet::ConnAck(match it.code {
            v5::ConnectReturnCode::Success => Verdict::Accepted(Welcome {
                session_present: it.session_present,
                keep_alive_seconds: it.properties.as_ref().and_then(|it| it.server_keep_alive),
                most_in_flight: it.properties.as_ref().and_then(|it| it.receive_max),
                largest_packet_bytes: it.properties.and_then(|it| it.max_packet_size),
            }),
            code => Verdict::Refused(format!("{code:?}")),
        }),
        v5::Packet::Publish(it) => {
            let user_properties = it.properties.map(|it| it.user_properties).unwrap_or_default();
            Packet::Publish(Publish {
                topic: it.topic,
                payload: it.payload,
                qos: it.qos as u8,
                id: it.pkid,
                retain: it.retain,
                user_properties,
                is_cut,
            })
        }
        v5::Packet::PubAck(it) => {
            use v5::PubAckReason::{
                NoMatchingSubscribers, NotAuthorized, PayloadFormatInvalid, Success, TopicNameInvalid,
            };
            Packet::PubAck(
                it.pkid,
                match it.reason {
                    Success | NoMatchingSubscribers => Receipt::Taken,
                    NotAuthorized | TopicNameInvalid | PayloadFormatInvalid => {
                        Receipt::Refused(format!("{:?}", it.reason))
                    }
                    other => Receipt::NotNow(format!("{other:?}")),
                },
            )
        }
        v5::Packet::PubRel(it) => Packet::Release(it.pkid),
        v5::Packet::Subscribe(it) => Packet::Subscribe { id: it.pkid, filters: it.filters.len() },
        v5::Packet::Unsubscribe(it) => Packet::Unsubscribe { id: it.pkid, filters: it.filters.len() },
        v5::Packet::SubAck(it) => Packet::SubAck(
            it.return_codes.iter().map(|code| matches!(code, v5::SubscribeReasonCode::Success(_))).collect(),
        ),
        v5::Packet::PingReq(_) => Packet::Ping,
        _ => Packet::Other,
    }
}
