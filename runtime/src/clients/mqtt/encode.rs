//! The packets that edgehost sends. Each method queues one packet, in the connection's protocol version, and
//! [`Wire::flush`] writes the queue.

use anyhow::{Context, Result};
use rumqttc::mqttbytes::{self as m3, v4 as v3};
use rumqttc::v5::mqttbytes::{self as m5, v5};

use super::{Login, Packet, Publish, Version, Wire};
use crate::model::limits::MAX_REQUEST_BYTES;

/// How many unacknowledged messages a broker of MQTT 5 may send us.
const RECEIVE_MAXIMUM: u16 = 4096;

impl Wire {
    /// Whether packets have the form of MQTT 5. Otherwise they have that of 3.1.1.
    fn is_v5(&self) -> bool {
        match self.version {
            Version::V3_1 | Version::V3 => false,
            Version::V5 => true,
        }
    }

    fn queue_v3(&mut self, packet: v3::Packet) -> Result<()> {
        packet.write(&mut self.output, usize::MAX)?;
        Ok(())
    }

    fn queue_v5(&mut self, packet: v5::Packet) -> Result<()> {
        packet.write(&mut self.output, None)?;
        Ok(())
    }
}

/// What a client sends to a broker.
impl Wire {
    pub fn connect(&mut self, login: &Login) -> Result<()> {
        let Login { client_id, username, password, .. } = login;
        let has_credentials = !username.is_empty() || !password.is_empty();
        if self.is_v5() {
            let properties = v5::ConnectProperties {
                session_expiry_interval: login.is_persistent.then_some(u32::MAX),
                receive_maximum: Some(RECEIVE_MAXIMUM),
                ..v5::ConnectProperties::new()
            };
            let connect = v5::Connect {
                keep_alive: login.keep_alive_seconds,
                client_id: client_id.clone(),
                clean_start: login.clean_start,
                properties: Some(properties),
            };
            let credentials = has_credentials.then(|| v5::Login::new(username, password));
            self.queue_v5(v5::Packet::Connect(connect, None, credentials))
        } else {
            self.queue_v3(v3::Packet::Connect(v3::Connect {
                keep_alive: login.keep_alive_seconds,
                clean_session: login.clean_start,
                login: has_credentials.then(|| v3::Login::new(username, password)),
                ..v3::Connect::new(client_id)
            }))
        }
    }

    /// Queues a message at QoS 1. Returns false, having queued nothing, if its packet is over `max_packet_bytes`.
    pub fn publish(&mut self, message: Publish, max_packet_bytes: Option<u32>) -> Result<bool> {
        let Publish { topic, payload, id: pkid, retain, user_properties, .. } = message;
        let start = self.output.len();
        if self.is_v5() {
            let properties = Some(v5::PublishProperties { user_properties, ..Default::default() });
            let qos = m5::QoS::AtLeastOnce;
            let publish = v5::Publish { dup: false, qos, retain, topic, pkid, payload, properties };
            self.queue_v5(v5::Packet::Publish(publish))?;
        } else {
            let topic = String::from_utf8_lossy(&topic).into_owned();
            let publish = v3::Publish::from_bytes(topic, m3::QoS::AtLeastOnce, payload);
            self.queue_v3(v3::Packet::Publish(v3::Publish { pkid, retain, ..publish }))?;
        }
        let packet_bytes = self.output.len() - start;
        let fits = max_packet_bytes.is_none_or(|max_bytes| packet_bytes <= max_bytes as usize);
        if !fits {
            self.output.truncate(start);
        }
        Ok(fits)
    }

    pub fn subscribe(&mut self, id: u16, filters: &[String], qos: u8) -> Result<()> {
        let v3_qos = m3::qos(qos)?;
        let v5_qos = m5::qos(qos).context("no such QoS")?;
        if self.is_v5() {
            let filters = filters.iter().map(|filter| v5::Filter::new(filter, v5_qos)).collect();
            self.queue_v5(v5::Packet::Subscribe(v5::Subscribe { pkid: id, filters, properties: None }))
        } else {
            let filters = filters.iter().map(|filter| v3::SubscribeFilter::new(filter.clone(), v3_qos)).collect();
            self.queue_v3(v3::Packet::Subscribe(v3::Subscribe { pkid: id, filters }))
        }
    }

    pub fn unsubscribe(&mut self, id: u16, filters: &[String]) -> Result<()> {
        let filters = filters.to_vec();
        if self.is_v5() {
            self.queue_v5(v5::Packet::Unsubscribe(v5::Unsubscribe { pkid: id, filters, properties: None }))
        } else {
            self.queue_v3(v3::Packet::Unsubscribe(v3::Unsubscribe { pkid: id, topics: filters }))
        }
    }

    pub fn ping(&mut self) -> Result<()> {
        if self.is_v5() { self.queue_v5(v5::Packet::PingReq(v5::PingReq)) } else { self.queue_v3(v3::Packet::PingReq) }
    }
}

/// The listener's answers to a CONNECT.
impl Wire {
    /// `assigned_id` is the client id that the listener chose for a client that gave none.
    pub fn accept_login(&mut self, session_present: bool, assigned_id: Option<String>) -> Result<()> {
        if self.is_v5() {
            let properties = Some(listener_properties(assigned_id));
            let code = v5::ConnectReturnCode::Success;
            self.queue_v5(v5::Packet::ConnAck(v5::ConnAck { session_present, code, properties }))
        } else {
            // In MQTT 3.1, the byte that holds this flag is reserved.
            let session_present = session_present && self.version != Version::V3_1;
            self.queue_v3(v3::Packet::ConnAck(v3::ConnAck::new(v3::ConnectReturnCode::Success, session_present)))
        }
    }

    pub fn refuse_login(&mut self) -> Result<()> {
        if self.is_v5() {
            let code = v5::ConnectReturnCode::BadUserNamePassword;
            self.queue_v5(v5::Packet::ConnAck(v5::ConnAck { session_present: false, code, properties: None }))
        } else {
            self.queue_v3(v3::Packet::ConnAck(v3::ConnAck::new(v3::ConnectReturnCode::BadUserNamePassword, false)))
        }
    }

    /// The answer has the form of MQTT 3.1.1, which a client of any version can read.
    pub fn refuse_version(&mut self) -> Result<()> {
        v3::ConnAck::new(v3::ConnectReturnCode::RefusedProtocolVersion, false).write(&mut self.output)?;
        Ok(())
    }
}

/// What the listener states in a CONNACK of MQTT 5.
fn listener_properties(assigned_id: Option<String>) -> v5::ConnAckProperties {
    v5::ConnAckProperties {
        assigned_client_identifier: assigned_id,
        max_packet_size: Some(MAX_REQUEST_BYTES as u32),
        session_expiry_interval: None,
        receive_max: None,
        max_qos: None,
        retain_available: None,
        topic_alias_max: None,
        reason_string: None,
        user_properties: Vec::new(),
        wildcard_subscription_available: None,
        subscription_identifiers_available: None,
        shared_subscription_available: None,
        server_keep_alive: None,
        response_information: None,
        server_reference: None,
        authentication_method: None,
        authentication_data: None,
    }
}

/// The answers of a receiver of messages, which is the listener or a client of a broker.
impl Wire {
    /// Queues the answer that a packet calls for, if any. Only MQTT 5 can say that a publish had no route.
    pub fn answer(&mut self, packet: &Packet, is_routed: bool) -> Result<()> {
        match *packet {
            Packet::Publish(Publish { qos: 1, id, .. }) => self.puback(id, is_routed),
            Packet::Publish(Publish { qos: 2, id, .. }) => self.pubrec(id, is_routed),
            Packet::PubRel { id } => self.pubcomp(id),
            Packet::Subscribe { id, filter_count } => self.suback(id, filter_count),
            Packet::Unsubscribe { id, filter_count } => self.unsuback(id, filter_count),
            Packet::PingReq => self.pingresp(),
            _ => Ok(()),
        }
    }

    fn puback(&mut self, id: u16, is_routed: bool) -> Result<()> {
        if self.is_v5() {
            let reason = if is_routed { v5::PubAckReason::Success } else { v5::PubAckReason::NoMatchingSubscribers };
            self.queue_v5(v5::Packet::PubAck(v5::PubAck { reason, ..v5::PubAck::new(id, None) }))
        } else {
            self.queue_v3(v3::Packet::PubAck(v3::PubAck::new(id)))
        }
    }

    fn pubrec(&mut self, id: u16, is_routed: bool) -> Result<()> {
        if self.is_v5() {
            let reason = if is_routed { v5::PubRecReason::Success } else { v5::PubRecReason::NoMatchingSubscribers };
            self.queue_v5(v5::Packet::PubRec(v5::PubRec { reason, ..v5::PubRec::new(id, None) }))
        } else {
            self.queue_v3(v3::Packet::PubRec(v3::PubRec::new(id)))
        }
    }

    fn pubcomp(&mut self, id: u16) -> Result<()> {
        if self.is_v5() {
            self.queue_v5(v5::Packet::PubComp(v5::PubComp::new(id, None)))
        } else {
            self.queue_v3(v3::Packet::PubComp(v3::PubComp::new(id)))
        }
    }

    /// Every filter is granted, though nothing will be sent: many devices take a refusal for a broken connection.
    fn suback(&mut self, id: u16, filter_count: usize) -> Result<()> {
        if self.is_v5() {
            let return_codes = vec![v5::SubscribeReasonCode::Success(m5::QoS::AtMostOnce); filter_count];
            self.queue_v5(v5::Packet::SubAck(v5::SubAck { pkid: id, return_codes, properties: None }))
        } else {
            let return_codes = vec![v3::SubscribeReasonCode::Success(m3::QoS::AtMostOnce); filter_count];
            self.queue_v3(v3::Packet::SubAck(v3::SubAck::new(id, return_codes)))
        }
    }

    fn unsuback(&mut self, id: u16, filter_count: usize) -> Result<()> {
        if self.is_v5() {
            let reasons = vec![v5::UnsubAckReason::Success; filter_count];
            self.queue_v5(v5::Packet::UnsubAck(v5::UnsubAck { pkid: id, reasons, properties: None }))
        } else {
            self.queue_v3(v3::Packet::UnsubAck(v3::UnsubAck::new(id)))
        }
    }

    fn pingresp(&mut self) -> Result<()> {
        if self.is_v5() {
            self.queue_v5(v5::Packet::PingResp(v5::PingResp))
        } else {
            self.queue_v3(v3::Packet::PingResp)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::sync::Semaphore;

    use super::*;

    fn wire(version: Version) -> Wire {
        Wire::new(Box::new(tokio::io::empty()), version, Arc::new(Semaphore::new(0)))
    }

    fn message(qos: u8) -> Publish {
        Publish {
            topic: "t".into(),
            payload: "hi".into(),
            qos,
            id: 7,
            retain: false,
            user_properties: Vec::new(),
            is_truncated: false,
        }
    }

    fn answer(version: Version, packet: Packet, is_routed: bool) -> Vec<u8> {
        let mut wire = wire(version);
        wire.answer(&packet, is_routed).unwrap();
        wire.output.to_vec()
    }

    #[test]
    fn each_packet_gets_the_answer_that_the_standard_prescribes() {
        let answer = |packet| answer(Version::V3, packet, true);
        assert!(answer(Packet::Publish(message(0))).is_empty());
        assert_eq!(answer(Packet::Publish(message(1))), [0x40, 2, 0, 7]);
        assert_eq!(answer(Packet::Publish(message(2))), [0x50, 2, 0, 7]);
        assert_eq!(answer(Packet::PubRel { id: 7 }), [0x70, 2, 0, 7]);
        assert_eq!(answer(Packet::Subscribe { id: 7, filter_count: 2 }), [0x90, 4, 0, 7, 0, 0]);
        assert_eq!(answer(Packet::Unsubscribe { id: 7, filter_count: 2 }), [0xb0, 2, 0, 7]);
        assert_eq!(answer(Packet::PingReq), [0xd0, 0]);
    }

    #[test]
    fn only_mqtt_5_says_that_a_message_had_no_route() {
        assert_eq!(answer(Version::V3, Packet::Publish(message(1)), false), [0x40, 2, 0, 7]);
        assert_eq!(answer(Version::V5, Packet::Publish(message(1)), false), [0x40, 4, 0, 7, 0x10, 0]);
    }

    #[test]
    fn mqtt_3_1_is_never_told_that_its_session_is_present() {
        for (version, flag) in [(Version::V3_1, 0), (Version::V3, 1)] {
            let mut wire = wire(version);
            wire.accept_login(true, None).unwrap();
            assert_eq!(wire.output[..], [0x20, 2, flag, 0]);
        }
    }

    #[test]
    fn a_message_over_the_brokers_limit_leaves_the_queue_as_it_was() {
        let mut wire = wire(Version::V3);
        assert!(wire.publish(message(1), Some(9)).unwrap());
        assert!(!wire.publish(message(1), Some(8)).unwrap());
        assert_eq!(wire.output[..], [0x32, 7, 0, 1, b't', 0, 7, b'h', b'i']);
    }
}
