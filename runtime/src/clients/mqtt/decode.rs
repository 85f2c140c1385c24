//! From the bytes of one whole packet to a [`Packet`].
//!
//! rumqttc's codec reads most kinds. It knows only the protocol levels 4 and 5, and fails on a reason code that
//! the standard does not list for that kind of packet, which real brokers send. So the start of a CONNECT, and
//! each packet that carries a reason, is read here.

use anyhow::{Result, bail, ensure};
use bytes::{Buf, Bytes, BytesMut};
use rumqttc::mqttbytes::{self as m3, v4 as v3};
use rumqttc::v5::mqttbytes::v5;

use super::{ConnAck, Login, MAX_FILTERS_PER_PACKET, Packet, Publish, Reason, Version, Welcome};

// A packet's type is the upper four bits of its first byte.
const CONNECT: u8 = 1;
const CONNACK: u8 = 2;
pub(super) const PUBLISH: u8 = 3;
const PUBACK: u8 = 4;
const SUBACK: u8 = 9;
pub(super) const DISCONNECT: u8 = 14;

// A CONNECT states its version as a protocol level.
const LEVEL_OF_3_1: u8 = 3;
const LEVEL_OF_3_1_1: u8 = 4;
const LEVEL_OF_5: u8 = 5;
/// A Mosquitto bridge sets this bit in the protocol level, to say that it is no ordinary client.
const BRIDGE_BIT: u8 = 0x80;

/// Decodes `frame`, which begins with a fixed header of `header_bytes`. A CONNECT sets `version`.
///
/// The codec may panic on a malformed packet.
pub(super) fn packet(
    mut frame: BytesMut,
    header_bytes: usize,
    version: &mut Version,
    is_truncated: bool,
) -> Result<Packet> {
    let body = |frame: BytesMut| frame.freeze().slice(header_bytes..);
    let packet_type = frame[0] >> 4;
    match packet_type {
        CONNECT => connect(frame, header_bytes, version),
        CONNACK => connack(body(frame), *version).map(Packet::ConnAck),
        PUBACK => puback(body(frame)),
        SUBACK => suback(body(frame), *version),
        DISCONNECT => Ok(disconnect(body(frame))),
        _ => match *version {
            Version::V3_1 | Version::V3 => Ok(from_v3(v3::Packet::read(&mut frame, usize::MAX)?, is_truncated)),
            Version::V5 => Ok(from_v5(v5::Packet::read(&mut frame, None)?, is_truncated)),
        },
    }
}

/// A CONNECT's body begins with the length of the protocol's name, that name, and the protocol level.
fn connect(mut frame: BytesMut, header_bytes: usize, version: &mut Version) -> Result<Packet> {
    match &frame[header_bytes..] {
        [0, 4, b'M', b'Q', b'T', b'T', LEVEL_OF_5, ..] => {
            *version = Version::V5;
            Ok(from_v5(v5::Packet::read(&mut frame, None)?, false))
        }
        [0, 4, b'M', b'Q', b'T', b'T', level, after_level @ ..] => {
            if level & !BRIDGE_BIT != LEVEL_OF_3_1_1 {
                return Ok(Packet::UnsupportedConnect { level: *level });
            }
            *version = Version::V3;
            connect_before_v5(after_level)
        }
        [0, 6, b'M', b'Q', b'I', b's', b'd', b'p', level, after_level @ ..] => {
            if level & !BRIDGE_BIT != LEVEL_OF_3_1 {
                return Ok(Packet::UnsupportedConnect { level: *level });
            }
            *version = Version::V3_1;
            connect_before_v5(after_level)
        }
        _ => bail!("its CONNECT names a protocol other than MQTT"),
    }
}

/// MQTT 3.1 and 3.1.1 agree on what follows the protocol level, so the codec gets it behind a start of 3.1.1.
fn connect_before_v5(after_level: &[u8]) -> Result<Packet> {
    const FIXED_HEADER: [u8; 2] = [CONNECT << 4, 0];
    const NAME_AND_LEVEL: [u8; 7] = [0, 4, b'M', b'Q', b'T', b'T', LEVEL_OF_3_1_1];
    let frame = [&FIXED_HEADER[..], &NAME_AND_LEVEL[..], after_level].concat();
    // The codec takes the body's length from this value, and skips the header's bytes.
    let header = m3::FixedHeader::new(CONNECT << 4, 1, frame.len() - FIXED_HEADER.len());
    let connect = v3::Connect::read(header, frame.into())?;
    Ok(from_v3(v3::Packet::Connect(connect), false))
}

/// `version` is that of the CONNECT which this packet answers.
fn connack(mut body: Bytes, version: Version) -> Result<ConnAck> {
    let session_present = body.try_get_u8()? & 1 == 1;
    let code = body.try_get_u8()?;
    let is_accepted = code == Reason::SUCCESS;
    // A CONNACK of MQTT 5 always has properties. One without them comes from a broker that speaks only 3.1.1.
    let is_older_broker = version == Version::V5 && body.is_empty() && code < Reason::UNSPECIFIED;
    let reason = Reason::from_return_code(code);
    if reason.code == Reason::UNSUPPORTED_VERSION || (is_older_broker && is_accepted) {
        return Ok(ConnAck::WrongVersion);
    }
    // Such a broker has misread the login, so its refusal says nothing about one in 3.1.1.
    ensure!(!is_older_broker, "the CONNACK is one of MQTT 3.1.1, and says: {reason}");

    let properties = if body.is_empty() { None } else { v5::ConnAckProperties::read(&mut body)? };
    Ok(match properties {
        None if is_accepted => ConnAck::Accepted(Welcome::without_limits(session_present)),
        Some(properties) if is_accepted => ConnAck::Accepted(welcome(session_present, &properties)),
        None => ConnAck::Refused(reason),
        Some(properties) => {
            ConnAck::Refused(reason.with_remark(properties.reason_string).with_remark(properties.server_reference))
        }
    })
}

/// A broker has each feature that its CONNACK does not mention.
fn welcome(session_present: bool, properties: &v5::ConnAckProperties) -> Welcome {
    Welcome {
        session_present,
        keep_alive_seconds: properties.server_keep_alive,
        max_in_flight: properties.receive_max,
        max_packet_bytes: properties.max_packet_size,
        maximum_qos: properties.max_qos.unwrap_or(2),
        has_retain: properties.retain_available != Some(0),
        has_wildcards: properties.wildcard_subscription_available != Some(0),
        has_shared_subscriptions: properties.shared_subscription_available != Some(0),
    }
}

/// Reads a reason code that a packet may leave out, to mean success.
fn optional_reason(body: &mut Bytes) -> Reason {
    Reason::new(body.try_get_u8().unwrap_or(Reason::SUCCESS))
}

fn puback(mut body: Bytes) -> Result<Packet> {
    let id = body.try_get_u16()?;
    let reason = optional_reason(&mut body);
    let properties = if body.is_empty() { None } else { v5::PubAckProperties::read(&mut body)? };
    let remark = properties.and_then(|properties| properties.reason_string);
    Ok(Packet::PubAck(id, reason.with_remark(remark)))
}

fn suback(mut body: Bytes, version: Version) -> Result<Packet> {
    let id = body.try_get_u16()?;
    let properties = if version == Version::V5 { v5::SubAckProperties::read(&mut body)? } else { None };
    let remark = properties.and_then(|properties| properties.reason_string);
    ensure!(!body.is_empty(), "a SUBACK for no filter");
    let codes = body.iter().take(MAX_FILTERS_PER_PACKET);
    let reasons = codes.map(|code| Reason::new(*code).with_remark(remark.clone())).collect();
    Ok(Packet::SubAck { id, reasons })
}

/// The connection ends either way, so properties that cannot be read are left out.
fn disconnect(mut body: Bytes) -> Packet {
    let reason = optional_reason(&mut body);
    match v5::DisconnectProperties::extract(&mut body) {
        Ok(Some(properties)) => Packet::Disconnect {
            reason: reason.with_remark(properties.reason_string).with_remark(properties.server_reference),
            ends_session: properties.session_expiry_interval == Some(0),
        },
        Ok(None) | Err(_) => Packet::Disconnect { reason, ends_session: false },
    }
}

fn from_v3(packet: v3::Packet, is_truncated: bool) -> Packet {
    match packet {
        v3::Packet::Connect(connect) => {
            let credentials = connect.login.unwrap_or_else(|| v3::Login::new("", ""));
            Packet::Connect(Login {
                client_id: connect.client_id,
                clean_start: connect.clean_session,
                is_persistent: !connect.clean_session,
                keep_alive_seconds: connect.keep_alive,
                username: credentials.username,
                password: credentials.password,
            })
        }
        v3::Packet::Publish(publish) => Packet::Publish(Publish {
            topic: publish.topic.into(),
            payload: publish.payload,
            qos: publish.qos as u8,
            id: publish.pkid,
            retain: publish.retain,
            user_properties: Vec::new(),
            is_truncated,
        }),
        v3::Packet::PubRel(it) => Packet::PubRel { id: it.pkid },
        v3::Packet::Subscribe(it) => Packet::Subscribe { id: it.pkid, filter_count: it.filters.len() },
        v3::Packet::Unsubscribe(it) => Packet::Unsubscribe { id: it.pkid, filter_count: it.topics.len() },
        v3::Packet::PingReq => Packet::PingReq,
        _ => Packet::Other,
    }
}

fn from_v5(packet: v5::Packet, is_truncated: bool) -> Packet {
    match packet {
        v5::Packet::Connect(connect, _will, credentials) => {
            let credentials = credentials.unwrap_or_else(|| v5::Login::new("", ""));
            let expiry_seconds = connect.properties.and_then(|properties| properties.session_expiry_interval);
            Packet::Connect(Login {
                client_id: connect.client_id,
                clean_start: connect.clean_start,
                is_persistent: expiry_seconds.is_some_and(|seconds| seconds > 0),
                keep_alive_seconds: connect.keep_alive,
                username: credentials.username,
                password: credentials.password,
            })
        }
        v5::Packet::Publish(publish) => Packet::Publish(Publish {
            topic: publish.topic,
            payload: publish.payload,
            qos: publish.qos as u8,
            id: publish.pkid,
            retain: publish.retain,
            user_properties: publish.properties.map(|properties| properties.user_properties).unwrap_or_default(),
            is_truncated,
        }),
        v5::Packet::PubRel(it) => Packet::PubRel { id: it.pkid },
        v5::Packet::Subscribe(it) => Packet::Subscribe { id: it.pkid, filter_count: it.filters.len() },
        v5::Packet::Unsubscribe(it) => Packet::Unsubscribe { id: it.pkid, filter_count: it.filters.len() },
        v5::Packet::PingReq(_) => Packet::PingReq,
        _ => Packet::Other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(packet_type: u8, body: &[u8], version: &mut Version) -> Result<Packet> {
        let frame = [&[packet_type << 4, body.len() as u8], body].concat();
        packet(BytesMut::from(&frame[..]), 2, version, false)
    }

    fn answer_to_v5(body: &'static [u8]) -> Result<ConnAck> {
        connack(Bytes::from_static(body), Version::V5)
    }

    #[test]
    fn a_connect_sets_the_version() {
        let starts: [(&[u8], Version); 3] =
            [(b"\0\x06MQIsdp\x03", Version::V3_1), (b"\0\x04MQTT\x04", Version::V3), (b"\0\x04MQTT\x84", Version::V3)];
        for (start, expected) in starts {
            let mut version = Version::V5;
            let body = [start, b"\x02\0\x3c\0\x03dev"].concat();
            let Ok(Packet::Connect(login)) = decode(CONNECT, &body, &mut version) else { panic!("{start:?}") };
            assert_eq!(version, expected);
            assert_eq!(login.client_id, "dev");
            assert_eq!(login.keep_alive_seconds, 60);
            assert!(login.clean_start && !login.is_persistent);
        }
    }

    #[test]
    fn a_connect_of_another_level_or_protocol_is_told_apart() {
        let connect = |body| decode(CONNECT, body, &mut Version::V3);
        assert!(matches!(connect(b"\0\x04MQTT\x06"), Ok(Packet::UnsupportedConnect { level: 6 })));
        assert!(matches!(connect(b"\0\x06MQIsdp\x04"), Ok(Packet::UnsupportedConnect { level: 4 })));
        let error = connect(b"\0\x04AMQP\x04").err().unwrap();
        assert_eq!(error.to_string(), "its CONNECT names a protocol other than MQTT");
    }

    #[test]
    fn a_connack_without_properties_shows_a_broker_of_3_1_1() {
        assert!(matches!(answer_to_v5(&[0, 0]), Ok(ConnAck::WrongVersion)));
        assert!(matches!(answer_to_v5(&[0, 1]), Ok(ConnAck::WrongVersion)));
        let error = answer_to_v5(&[0, 5]).err().unwrap();
        assert_eq!(error.to_string(), "the CONNACK is one of MQTT 3.1.1, and says: not authorized");
    }

    #[test]
    fn a_connack_gives_the_brokers_limits_or_its_reason() {
        let Ok(ConnAck::Accepted(welcome)) = answer_to_v5(&[1, 0, 4, 0x24, 1, 0x25, 0]) else { panic!("refused") };
        assert!(welcome.session_present && welcome.has_wildcards && !welcome.has_retain);
        assert_eq!(welcome.maximum_qos, 1);

        let Ok(ConnAck::Refused(reason)) = answer_to_v5(b"\0\x8a\x07\x1f\0\x04shoo") else { panic!("accepted") };
        assert_eq!(reason.to_string(), "banned, \"shoo\"");
    }

    #[test]
    fn a_reason_that_the_standard_does_not_list_for_the_packet_is_still_read() {
        let Ok(Packet::PubAck(7, reason)) = decode(PUBACK, &[0, 7, 0x95], &mut Version::V5) else { panic!() };
        assert_eq!(reason.code, Reason::PACKET_TOO_LARGE);
        let Ok(Packet::PubAck(7, reason)) = decode(PUBACK, &[0, 7], &mut Version::V3) else { panic!() };
        assert!(!reason.is_failure());
    }

    #[test]
    fn a_suback_has_a_reason_for_each_filter() {
        let Ok(Packet::SubAck { id: 7, reasons }) = decode(SUBACK, &[0, 7, 1, 0x80], &mut Version::V3) else {
            panic!("expected a SUBACK")
        };
        assert_eq!(reasons, [Reason::new(1), Reason::new(Reason::UNSPECIFIED)]);
        let error = decode(SUBACK, &[0, 7], &mut Version::V3).err().unwrap();
        assert_eq!(error.to_string(), "a SUBACK for no filter");
    }
}
