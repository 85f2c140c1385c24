//! From the bytes of one whole packet to a [`Packet`].
//!
//! rumqttc's codec reads most kinds. It knows only the protocol levels 4 and 5, and fails on a reason code that
//! the standard does not list for that kind of packet, which real brokers send. So the start of a CONNECT, and
//! each packet that carries a reason, is read here.

use anyhow::{Result, bail, ensure};
use bytes::{Buf, Bytes, BytesMut};
use rumqttc::mqttbytes::{self as m3, v4 as v3};
use rumqttc::v5::mqttbytes::v5;

use super::{Login, MOST_FILTERS, Packet, Publish, Reason, Verdict, Version, Welcome};

const CONNECT: u8 = 1;
const CONNACK: u8 = 2;
pub(super) const PUBLISH: u8 = 3;
const PUBACK: u8 = 4;
const SUBACK: u8 = 9;
pub(super) const DISCONNECT: u8 = 14;

/// A Mosquitto bridge sets this bit in the protocol level, to say that it is no ordinary client.
const BRIDGE_BIT: u8 = 0x80;

/// `frame` begins with a fixed header of `header_bytes`. A CONNECT sets `version`. The codec may panic.
pub(super) fn packet(mut frame: BytesMut, header_bytes: usize, version: &mut Version, is_cut: bool) -> Result<Packet> {
    let body = |frame: BytesMut| frame.freeze().slice(header_bytes..);
    match (frame[0] >> 4, *version) {
        (CONNECT, _) => connect(frame, header_bytes, version),
        (CONNACK, _) => connack(body(frame), *version).map(Packet::ConnAck),
        (PUBACK, _) => puback(body(frame)),
        (SUBACK, _) => suback(body(frame), *version),
        (DISCONNECT, _) => Ok(disconnect(body(frame))),
        (_, Version::V3_1 | Version::V3) => Ok(from_v3(v3::Packet::read(&mut frame, usize::MAX)?, is_cut)),
        (_, Version::V5) => Ok(from_v5(v5::Packet::read(&mut frame, None)?, is_cut)),
    }
}

fn connect(mut frame: BytesMut, header_bytes: usize, version: &mut Version) -> Result<Packet> {
    let (level, older_version, after_level) = match &frame[header_bytes..] {
        [0, 4, b'M', b'Q', b'T', b'T', 5, ..] => {
            *version = Version::V5;
            return Ok(from_v5(v5::Packet::read(&mut frame, None)?, false));
        }
        [0, 4, b'M', b'Q', b'T', b'T', level, rest @ ..] => (*level, Version::V3, rest),
        [0, 6, b'M', b'Q', b'I', b's', b'd', b'p', level, rest @ ..] => (*level, Version::V3_1, rest),
        _ => bail!("its CONNECT names a protocol other than MQTT"),
    };
    if !matches!((older_version, level & !BRIDGE_BIT), (Version::V3, 4) | (Version::V3_1, 3)) {
        return Ok(Packet::ConnectOfLevel(level));
    }
    *version = older_version;
    // What follows the level is laid out as in 3.1.1, so the codec is given it behind that version's start.
    let as_3_1_1 = [&[CONNECT << 4, 0, 0, 4], &b"MQTT\x04"[..], after_level].concat();
    let header = m3::FixedHeader::new(as_3_1_1[0], 1, as_3_1_1.len() - 2);
    Ok(from_v3(v3::Packet::Connect(v3::Connect::read(header, as_3_1_1.into())?), false))
}

fn connack(mut body: Bytes, version: Version) -> Result<Verdict> {
    let session_present = body.try_get_u8()? & 1 == 1;
    let code = body.try_get_u8()?;
    // A CONNACK of MQTT 5 always has properties. One without them comes from a broker that speaks only 3.1.1.
    let is_older_broker = version == Version::V5 && body.is_empty() && code < Reason::UNSPECIFIED;
    let reason = Reason::of_return_code(code);
    if reason.code == Reason::UNSUPPORTED_VERSION || (is_older_broker && code == 0) {
        return Ok(Verdict::WrongVersion);
    }
    // Such a broker has misread the login, so its refusal says nothing about one in 3.1.1.
    ensure!(!is_older_broker, "the CONNACK is one of MQTT 3.1.1, and says: {reason}");
    let properties = if body.is_empty() { None } else { v5::ConnAckProperties::read(&mut body)? };
    Ok(match (code, properties) {
        (0, None) => Verdict::Accepted(Welcome::without_limits(session_present)),
        (0, Some(it)) => Verdict::Accepted(Welcome {
            session_present,
            keep_alive_seconds: it.server_keep_alive,
            most_in_flight: it.receive_max,
            largest_packet_bytes: it.max_packet_size,
            maximum_qos: it.max_qos.unwrap_or(2),
            has_retain: it.retain_available != Some(0),
            has_wildcards: it.wildcard_subscription_available != Some(0),
            has_shared_subscriptions: it.shared_subscription_available != Some(0),
        }),
        (_, None) => Verdict::Refused(reason),
        (_, Some(it)) => Verdict::Refused(reason.with_remark(it.reason_string).with_remark(it.server_reference)),
    })
}

fn puback(mut body: Bytes) -> Result<Packet> {
    let id = body.try_get_u16()?;
    let reason = Reason::new(body.try_get_u8().unwrap_or(0));
    let properties = if body.is_empty() { None } else { v5::PubAckProperties::read(&mut body)? };
    Ok(Packet::PubAck(id, reason.with_remark(properties.and_then(|it| it.reason_string))))
}

fn suback(mut body: Bytes, version: Version) -> Result<Packet> {
    let id = body.try_get_u16()?;
    let properties = if version == Version::V5 { v5::SubAckProperties::read(&mut body)? } else { None };
    let remark = properties.and_then(|it| it.reason_string);
    ensure!(!body.is_empty(), "a SUBACK for no filter");
    let reason = |code: &u8| Reason::new(*code).with_remark(remark.clone());
    Ok(Packet::SubAck(id, body.iter().take(MOST_FILTERS).map(reason).collect()))
}

/// The connection ends either way, so properties that cannot be read are left out.
fn disconnect(mut body: Bytes) -> Packet {
    let reason = Reason::new(body.try_get_u8().unwrap_or(0));
    match v5::DisconnectProperties::extract(&mut body) {
        Ok(Some(it)) => Packet::Disconnect {
            reason: reason.with_remark(it.reason_string).with_remark(it.server_reference),
            ends_session: it.session_expiry_interval == Some(0),
        },
        Ok(None) | Err(_) => Packet::Disconnect { reason, ends_session: false },
    }
}

fn from_v3(packet: v3::Packet, is_cut: bool) -> Packet {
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
        v3::Packet::Publish(it) => Packet::Publish(Publish {
            topic: it.topic.into(),
            payload: it.payload,
            qos: it.qos as u8,
            id: it.pkid,
            retain: it.retain,
            user_properties: Vec::new(),
            is_cut,
        }),
        v3::Packet::PubRel(it) => Packet::Release(it.pkid),
        v3::Packet::Subscribe(it) => Packet::Subscribe { id: it.pkid, filters: it.filters.len() },
        v3::Packet::Unsubscribe(it) => Packet::Unsubscribe { id: it.pkid, filters: it.topics.len() },
        v3::Packet::PingReq => Packet::Ping,
        _ => Packet::Other,
    }
}

fn from_v5(packet: v5::Packet, is_cut: bool) -> Packet {
    match packet {
        v5::Packet::Connect(it, _will, login) => {
            let (username, password) = login.map(|login| (login.username, login.password)).unwrap_or_default();
            Packet::Connect(Login {
                client_id: it.client_id,
                clean: it.clean_start,
                kept: it.properties.is_some_and(|it| it.session_expiry_interval > Some(0)),
                keep_alive_seconds: it.keep_alive,
                username,
                password,
            })
        }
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
        v5::Packet::PubRel(it) => Packet::Release(it.pkid),
        v5::Packet::Subscribe(it) => Packet::Subscribe { id: it.pkid, filters: it.filters.len() },
        v5::Packet::Unsubscribe(it) => Packet::Unsubscribe { id: it.pkid, filters: it.filters.len() },
        v5::Packet::PingReq(_) => Packet::Ping,
        _ => Packet::Other,
    }
}
