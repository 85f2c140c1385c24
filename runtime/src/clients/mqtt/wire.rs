//! Reads and writes one connection's packets, in bounded memory.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::BytesMut;
use rumqttc::mqttbytes::{self as m3, v4 as v3};
use rumqttc::v5::mqttbytes::{self as m5, v5};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::decode::{self, DISCONNECT, PUBLISH};
use super::websocket::PartialRead;
use super::{Login, Packet, Publish, Version};
use crate::clients::listener::Connection;
use crate::model::limits::{EVENT_BYTES, KIB, REQUEST_BYTES};
use crate::support::process;

/// A larger packet must be a publish, and draws on the memory that a source's connections share.
const SMALL_PACKET_BYTES: usize = 64 * KIB;
const LARGEST_READ_BYTES: usize = 128 * KIB;
/// What is kept of a publish that is over the limit: enough for the pipeline to reject it by size.
const KEPT_BYTES: usize = EVENT_BYTES + 128 * KIB;
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Wire {
    connection: Connection,
    pub version: Version,
    /// Until then, no packet may be large.
    pub logged_in: bool,
    pub(super) partial_read: Option<PartialRead>,
    input: BytesMut,
    output: BytesMut,
    read_bytes: usize,
    /// For a first packet that is being cut: how many of its bytes are still to be dropped.
    excess_bytes: Option<usize>,
    shared_memory: Arc<Semaphore>,
    share: Option<OwnedSemaphorePermit>,
}

/// The sizes of a packet's fixed header and of the rest, once the header is there.
fn sizes(input: &[u8]) -> Result<Option<(usize, usize)>> {
    let mut rest = 0;
    for (at, byte) in input.iter().skip(1).take(4).enumerate() {
        rest |= usize::from(byte & 0x7f) << (7 * at);
        if byte & 0x80 == 0 {
            return Ok(Some((at + 2, rest)));
        }
    }
    ensure!(input.len() < 5, "this is not MQTT");
    Ok(None)
}

impl Wire {
    pub fn new(connection: Connection, version: Version, shared_memory: Arc<Semaphore>) -> Self {
        let (input, output) = Default::default();
        Self {
            connection,
            version,
            logged_in: false,
            partial_read: None,
            input,
            output,
            read_bytes: KIB,
            excess_bytes: None,
            shared_memory,
            share: None,
        }
    }

    pub fn is_inside_packet(&self) -> bool {
        !self.input.is_empty()
    }

    pub fn is_inside_publish(&self) -> bool {
        self.input.first().is_some_and(|byte| byte >> 4 == PUBLISH)
    }

    /// Whether a WebSocket has received bytes since the last call that [`Self::fill`] cannot give yet.
    pub fn has_partial_read(&mut self) -> bool {
        self.partial_read.as_ref().is_some_and(PartialRead::take)
    }

    /// Reads once, after [`Self::next_packet`] has run dry and its packets are dropped. It can be cancelled.
    /// Returns false at the end of the connection.
    pub async fn fill(&mut self) -> Result<bool> {
        let mut wanted = self.read_bytes;
        match sizes(&self.input)? {
            Some((header, rest)) if rest > SMALL_PACKET_BYTES => {
                ensure!(
                    self.logged_in && self.input[0] >> 4 == PUBLISH,
                    "a packet of {rest} bytes is over the limit of 64 KiB for its kind"
                );
                if rest > REQUEST_BYTES {
                    self.excess_bytes = Some(rest - KEPT_BYTES);
                    // The length had four bytes, and a number may be written longer than it need be.
                    (0..4).for_each(|at| {
                        self.input[1 + at] = (KEPT_BYTES >> (7 * at)) as u8 & 0x7f | u8::from(at < 3) << 7
                    });
                }
                let rest = if rest > REQUEST_BYTES { KEPT_BYTES } else { rest };
                if self.share.as_ref().is_none_or(|share| share.num_permits() != rest) {
                    self.share = None;
                    self.share = Some(self.shared_memory.clone().acquire_many_owned(rest as u32).await?);
                }
                wanted = (header + rest).saturating_sub(self.input.len()).max(wanted);
            }
            _ if self.share.take().is_some() => self.input = BytesMut::from(&self.input[..]),
            _ => {}
        }
        self.input.reserve(wanted);
        let read = (&mut self.connection).take(wanted as u64).read_buf(&mut self.input).await?;
        self.read_bytes = (2 * read).clamp(KIB, LARGEST_READ_BYTES);
        if let Some(excess) = &mut self.excess_bytes
            && self.input.len() > 5 + KEPT_BYTES
        {
            let dropped = (self.input.len() - 5 - KEPT_BYTES).min(*excess);
            self.input.copy_within(5 + KEPT_BYTES + dropped.., 5 + KEPT_BYTES);
            self.input.truncate(self.input.len() - dropped);
            *excess -= dropped;
        }
        Ok(read > 0)
    }

    /// Waits for one packet.
    pub async fn receive(&mut self) -> Result<Packet> {
        loop {
            if let Some(packet) = self.next_packet()? {
                return Ok(packet);
            }
            ensure!(self.fill().await?, "the connection was closed");
        }
    }

    /// The next packet that has been read whole. A CONNECT sets the version.
    pub fn next_packet(&mut self) -> Result<Option<Packet>> {
        let whole = sizes(&self.input)?
            .filter(|(header, rest)| self.input.len() >= header + rest && self.excess_bytes.unwrap_or(0) == 0);
        let Some((header, rest)) = whole else { return Ok(None) };
        let is_cut = self.excess_bytes.take().is_some();
        let frame = self.input.split_to(header + rest);
        let read = process::survive(|| decode::packet(frame, header, &mut self.version, is_cut));
        read.context("a malformed packet")?.context("a malformed packet").map(Some)
    }

    fn send(&mut self, old: impl FnOnce() -> v3::Packet, new: impl FnOnce() -> v5::Packet) -> Result<()> {
        match self.version {
            Version::V3_1 | Version::V3 => old().write(&mut self.output, usize::MAX)?,
            Version::V5 => new().write(&mut self.output, None)?,
        };
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<()> {
        let write = async {
            self.connection.write_all_buf(&mut self.output).await?;
            self.connection.flush().await
        };
        Ok(tokio::time::timeout(WRITE_TIMEOUT, write).await.context("the other end does not read")??)
    }

    pub fn connect(&mut self, login: &Login) -> Result<()> {
        let (username, password, client_id, keep_alive) =
            (&login.username, &login.password, &login.client_id, login.keep_alive_seconds);
        let has_login = !username.is_empty() || !password.is_empty();
        self.send(
            || {
                let credentials = has_login.then(|| v3::Login::new(username, password));
                v3::Packet::Connect(v3::Connect {
                    keep_alive,
                    clean_session: login.clean,
                    login: credentials,
                    ..v3::Connect::new(client_id)
                })
            },
            || {
                let properties = v5::ConnectProperties {
                    session_expiry_interval: login.kept.then_some(u32::MAX),
                    receive_maximum: Some(4096),
                    ..v5::ConnectProperties::new()
                };
                let connect = v5::Connect {
                    keep_alive,
                    client_id: client_id.clone(),
                    clean_start: login.clean,
                    properties: Some(properties),
                };
                v5::Packet::Connect(connect, None, has_login.then(|| v5::Login::new(username, password)))
            },
        )
    }

    /// `assigned_id` is for a client that gave none.
    pub fn accept(&mut self, session_present: bool, assigned_id: Option<String>) -> Result<()> {
        // In MQTT 3.1, the byte that holds this flag is reserved.
        let session_present = session_present && self.version != Version::V3_1;
        self.send(
            || v3::Packet::ConnAck(v3::ConnAck::new(v3::ConnectReturnCode::Success, session_present)),
            || {
                let properties = v5::ConnAckProperties {
                    assigned_client_identifier: assigned_id,
                    max_packet_size: Some(REQUEST_BYTES as u32),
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
                };
                v5::Packet::ConnAck(v5::ConnAck {
                    session_present,
                    code: v5::ConnectReturnCode::Success,
                    properties: Some(properties),
                })
            },
        )
    }

    pub fn refuse_login(&mut self) -> Result<()> {
        self.send(
            || v3::Packet::ConnAck(v3::ConnAck::new(v3::ConnectReturnCode::BadUserNamePassword, false)),
            || {
                v5::Packet::ConnAck(v5::ConnAck {
                    session_present: false,
                    code: v5::ConnectReturnCode::BadUserNamePassword,
                    properties: None,
                })
            },
        )
    }

    /// The answer has the form of MQTT 3.1.1, which a client of any version can read.
    pub fn refuse_version(&mut self) -> Result<()> {
        v3::ConnAck::new(v3::ConnectReturnCode::RefusedProtocolVersion, false).write(&mut self.output)?;
        Ok(())
    }

    /// Queues the answer that a packet calls for. Only MQTT 5 can say that a publish had no route.
    pub fn answer(&mut self, packet: &Packet, is_routed: bool) -> Result<()> {
        match *packet {
            Packet::Publish(Publish { qos: 1, id, .. }) => self.send(
                || v3::Packet::PubAck(v3::PubAck::new(id)),
                || {
                    let reason =
                        if is_routed { v5::PubAckReason::Success } else { v5::PubAckReason::NoMatchingSubscribers };
                    v5::Packet::PubAck(v5::PubAck { reason, ..v5::PubAck::new(id, None) })
                },
            ),
            Packet::Publish(Publish { qos: 2, id, .. }) => self.send(
                || v3::Packet::PubRec(v3::PubRec::new(id)),
                || {
                    let reason =
                        if is_routed { v5::PubRecReason::Success } else { v5::PubRecReason::NoMatchingSubscribers };
                    v5::Packet::PubRec(v5::PubRec { reason, ..v5::PubRec::new(id, None) })
                },
            ),
            Packet::Release(id) => self
                .send(|| v3::Packet::PubComp(v3::PubComp::new(id)), || v5::Packet::PubComp(v5::PubComp::new(id, None))),
            // Granted, though nothing will be sent: many devices take a refusal for a broken connection.
            Packet::Subscribe { id, filters } => self.send(
                || {
                    v3::Packet::SubAck(v3::SubAck::new(
                        id,
                        vec![v3::SubscribeReasonCode::Success(m3::QoS::AtMostOnce); filters],
                    ))
                },
                || {
                    v5::Packet::SubAck(v5::SubAck {
                        pkid: id,
                        return_codes: vec![v5::SubscribeReasonCode::Success(m5::QoS::AtMostOnce); filters],
                        properties: None,
                    })
                },
            ),
            Packet::Unsubscribe { id, filters } => self.send(
                || v3::Packet::UnsubAck(v3::UnsubAck::new(id)),
                || {
                    v5::Packet::UnsubAck(v5::UnsubAck {
                        pkid: id,
                        reasons: vec![v5::UnsubAckReason::Success; filters],
                        properties: None,
                    })
                },
            ),
            Packet::Ping => self.send(|| v3::Packet::PingResp, || v5::Packet::PingResp(v5::PingResp)),
            _ => Ok(()),
        }
    }

    /// Queues a message at QoS 1. Returns false, having queued nothing, if it is over `most_bytes`.
    pub fn publish(&mut self, message: Publish, most_bytes: Option<u32>) -> Result<bool> {
        let (Publish { topic, payload, id: pkid, retain, user_properties, .. }, before) = (message, self.output.len());
        let (old_topic, old_payload) = (String::from_utf8_lossy(&topic).into_owned(), payload.clone());
        self.send(
            || {
                v3::Packet::Publish(v3::Publish {
                    pkid,
                    retain,
                    ..v3::Publish::from_bytes(old_topic, m3::QoS::AtLeastOnce, old_payload)
                })
            },
            || {
                let properties = Some(v5::PublishProperties { user_properties, ..Default::default() });
                v5::Packet::Publish(v5::Publish {
                    dup: false,
                    qos: m5::QoS::AtLeastOnce,
                    retain,
                    topic,
                    pkid,
                    payload,
                    properties,
                })
            },
        )?;
        let fits = most_bytes.is_none_or(|most| self.output.len() - before <= most as usize);
        if !fits {
            self.output.truncate(before);
        }
        Ok(fits)
    }

    pub fn subscribe(&mut self, id: u16, filters: &[String], qos: u8) -> Result<()> {
        let (old_qos, new_qos) = (m3::qos(qos)?, m5::qos(qos).context("no such QoS")?);
        self.send(
            || {
                v3::Packet::Subscribe(v3::Subscribe {
                    pkid: id,
                    filters: filters.iter().map(|it| v3::SubscribeFilter::new(it.clone(), old_qos)).collect(),
                })
            },
            || {
                v5::Packet::Subscribe(v5::Subscribe {
                    pkid: id,
                    filters: filters.iter().map(|it| v5::Filter::new(it, new_qos)).collect(),
                    properties: None,
                })
            },
        )
    }

    pub fn unsubscribe(&mut self, id: u16, filters: &[String]) -> Result<()> {
        self.send(
            || v3::Packet::Unsubscribe(v3::Unsubscribe { pkid: id, topics: filters.to_vec() }),
            || v5::Packet::Unsubscribe(v5::Unsubscribe { pkid: id, filters: filters.to_vec(), properties: None }),
        )
    }

    pub fn ping(&mut self) -> Result<()> {
        self.send(|| v3::Packet::PingReq, || v5::Packet::PingReq(v5::PingReq))
    }

    pub async fn disconnect(&mut self) -> Result<()> {
        self.output.extend_from_slice(&[DISCONNECT << 4, 0]);
        self.flush().await?;
        // Closing with unread input resets the connection, and the last acks could be lost with it.
        let close = async {
            self.connection.shutdown().await?;
            tokio::io::copy(&mut self.connection, &mut tokio::io::sink()).await
        };
        // The broker may have closed its end already.
        _ = tokio::time::timeout(Duration::from_secs(1), close).await;
        Ok(())
    }
}
