//! Reads and writes one connection's packets, in bounded memory.
//!
//! To read, call [`Wire::fill`] once, and then [`Wire::next_packet`] until it returns `None`. To write, queue packets
//! with the methods in [`super::encode`], and then call [`Wire::flush`].

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::decode::{self, DISCONNECT, PUBLISH};
use super::websocket::PartialRead;
use super::{Packet, Version};
use crate::clients::listener::Connection;
use crate::model::limits::{KIB, MAX_EVENT_BYTES, MAX_REQUEST_BYTES};
use crate::support::process;

/// A packet with a larger body must be a publish, and draws on the memory that a source's connections share.
const SMALL_PACKET_BYTES: usize = 64 * KIB;
const MAX_READ_BYTES: usize = 128 * KIB;
/// How much is kept of the body of a publish that is over the limit: enough for the pipeline to reject it by size.
const TRUNCATED_BODY_BYTES: usize = MAX_EVENT_BYTES + 128 * KIB;
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// The longest wait for the other end to close the connection after our DISCONNECT.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// A fixed header is one byte for the packet's type, and then the body's length in up to this many bytes.
const MAX_LENGTH_BYTES: usize = 4;
const MAX_HEADER_BYTES: usize = 1 + MAX_LENGTH_BYTES;
/// Each byte of the length holds seven bits of it, the lowest first. This bit says that another byte follows.
const CONTINUATION_BIT: u8 = 0x80;

/// One MQTT connection, with its buffers.
pub struct Wire {
    connection: Connection,
    pub version: Version,
    /// No packet may be large until the login has succeeded.
    pub logged_in: bool,
    pub(super) partial_read: Option<PartialRead>,
    input: BytesMut,
    pub(super) output: BytesMut,
    /// How much the next read asks for. It follows the traffic, so that an idle connection holds little memory.
    next_read_bytes: usize,
    /// If the first packet in `input` is being truncated, how many of its bytes are still to be dropped.
    excess_bytes: Option<usize>,
    /// One permit stands for one byte of a large packet.
    shared_memory: Arc<Semaphore>,
    /// The part of `shared_memory` that this connection holds for the large packet that it is reading.
    memory_permit: Option<OwnedSemaphorePermit>,
}

/// A packet's size, as its fixed header states it.
#[derive(Clone, Copy, Debug, PartialEq)]
struct PacketSize {
    header_bytes: usize,
    body_bytes: usize,
}

impl PacketSize {
    /// Reads the fixed header at the start of `input`. Returns `None` if a part of the header has yet to arrive.
    fn read(input: &[u8]) -> Result<Option<Self>> {
        let mut body_bytes = 0;
        let length = input.iter().skip(1).take(MAX_LENGTH_BYTES);
        for (index, byte) in length.enumerate() {
            body_bytes |= usize::from(byte & !CONTINUATION_BIT) << (7 * index);
            if byte & CONTINUATION_BIT == 0 {
                let length_bytes = index + 1;
                return Ok(Some(Self { header_bytes: 1 + length_bytes, body_bytes }));
            }
        }
        ensure!(input.len() < MAX_HEADER_BYTES, "this is not MQTT");
        Ok(None)
    }

    fn total_bytes(self) -> usize {
        self.header_bytes + self.body_bytes
    }
}

/// Writes a body's length in all four bytes, even if fewer would hold it.
fn padded_length(body_bytes: usize) -> [u8; MAX_LENGTH_BYTES] {
    std::array::from_fn(|index| {
        let seven_bits = (body_bytes >> (7 * index)) as u8 & !CONTINUATION_BIT;
        let is_last = index == MAX_LENGTH_BYTES - 1;
        if is_last { seven_bits } else { seven_bits | CONTINUATION_BIT }
    })
}

impl Wire {
    pub fn new(connection: Connection, version: Version, shared_memory: Arc<Semaphore>) -> Self {
        Self {
            connection,
            version,
            logged_in: false,
            partial_read: None,
            input: BytesMut::new(),
            output: BytesMut::new(),
            next_read_bytes: KIB,
            excess_bytes: None,
            shared_memory,
            memory_permit: None,
        }
    }

    /// Whether a packet has begun to arrive, and [`Self::next_packet`] has not returned it yet.
    pub fn is_inside_packet(&self) -> bool {
        !self.input.is_empty()
    }

    /// Whether the packet that has begun to arrive is a publish.
    pub fn is_inside_publish(&self) -> bool {
        self.input.first().is_some_and(|byte| byte >> 4 == PUBLISH)
    }

    /// Whether a WebSocket has received bytes since the last call that [`Self::fill`] cannot give yet.
    pub fn has_partial_read(&mut self) -> bool {
        self.partial_read.as_ref().is_some_and(PartialRead::take)
    }

    /// Reads from the connection once, and returns false at its end. The call can be cancelled with no loss.
    ///
    /// Call it only after [`Self::next_packet`] has returned `None` and the earlier packets are dropped, because it
    /// gives back the memory that was reserved for them.
    pub async fn fill(&mut self) -> Result<bool> {
        let mut wanted_bytes = self.next_read_bytes;
        match PacketSize::read(&self.input)? {
            Some(size) if size.body_bytes > SMALL_PACKET_BYTES => {
                let size = self.admit_large_packet(size)?;
                self.reserve_memory(size.body_bytes).await?;
                let missing_bytes = size.total_bytes().saturating_sub(self.input.len());
                wanted_bytes = wanted_bytes.max(missing_bytes);
            }
            _ => self.release_memory(),
        }
        self.input.reserve(wanted_bytes);
        let read_bytes = (&mut self.connection).take(wanted_bytes as u64).read_buf(&mut self.input).await?;
        self.next_read_bytes = (2 * read_bytes).clamp(KIB, MAX_READ_BYTES);
        self.drop_excess();
        Ok(read_bytes > 0)
    }

    /// Checks that the first packet in `input` may be large, and returns the size of what will be kept of it.
    ///
    /// A publish that is over the limit is truncated. Its header is rewritten here to state the shorter length, and
    /// [`Self::drop_excess`] drops the rest of its body as that arrives.
    fn admit_large_packet(&mut self, size: PacketSize) -> Result<PacketSize> {
        let body_bytes = size.body_bytes;
        ensure!(
            self.logged_in && self.is_inside_publish(),
            "a packet of {body_bytes} bytes is over the limit of 64 KiB for its kind"
        );
        if body_bytes <= MAX_REQUEST_BYTES {
            return Ok(size);
        }
        self.excess_bytes = Some(body_bytes - TRUNCATED_BODY_BYTES);
        // A length over the limit takes all four bytes, so the new one fits exactly in its place.
        self.input[1..MAX_HEADER_BYTES].copy_from_slice(&padded_length(TRUNCATED_BODY_BYTES));
        Ok(PacketSize { body_bytes: TRUNCATED_BODY_BYTES, ..size })
    }

    /// Waits until this connection holds exactly `size_bytes` of the shared memory.
    async fn reserve_memory(&mut self, size_bytes: usize) -> Result<()> {
        if self.memory_permit.as_ref().is_some_and(|permit| permit.num_permits() == size_bytes) {
            return Ok(());
        }
        // Waiting for more while holding some could deadlock.
        self.memory_permit = None;
        let permit = self.shared_memory.clone().acquire_many_owned(size_bytes as u32).await?;
        self.memory_permit = Some(permit);
        Ok(())
    }

    /// Gives back the shared memory of the last large packet, and the large buffer that held it.
    fn release_memory(&mut self) {
        if self.memory_permit.take().is_some() {
            self.input = BytesMut::from(&self.input[..]);
        }
    }

    /// Drops what has arrived of the excess of a truncated publish. The packets behind it are kept.
    fn drop_excess(&mut self) {
        const KEPT_BYTES: usize = MAX_HEADER_BYTES + TRUNCATED_BODY_BYTES;
        let Some(excess_bytes) = &mut self.excess_bytes else { return };
        if self.input.len() <= KEPT_BYTES {
            return;
        }
        let dropped_bytes = (self.input.len() - KEPT_BYTES).min(*excess_bytes);
        self.input.copy_within(KEPT_BYTES + dropped_bytes.., KEPT_BYTES);
        self.input.truncate(self.input.len() - dropped_bytes);
        *excess_bytes -= dropped_bytes;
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

    /// Returns the next packet that has been read whole. A CONNECT sets [`Self::version`].
    pub fn next_packet(&mut self) -> Result<Option<Packet>> {
        let Some(size) = PacketSize::read(&self.input)? else { return Ok(None) };
        let is_dropping_excess = self.excess_bytes.is_some_and(|excess_bytes| excess_bytes > 0);
        if self.input.len() < size.total_bytes() || is_dropping_excess {
            return Ok(None);
        }
        let is_truncated = self.excess_bytes.take().is_some();
        let frame = self.input.split_to(size.total_bytes());
        // The codec panics on some malformed packets, and returns an error for others.
        let decoded = process::survive(|| decode::packet(frame, size.header_bytes, &mut self.version, is_truncated));
        let packet = decoded.context("a malformed packet")?.context("a malformed packet")?;
        Ok(Some(packet))
    }

    /// Writes every queued packet.
    pub async fn flush(&mut self) -> Result<()> {
        let write = async {
            self.connection.write_all_buf(&mut self.output).await?;
            self.connection.flush().await
        };
        let written = timeout(WRITE_TIMEOUT, write).await.context("the other end does not read")?;
        Ok(written?)
    }

    /// Writes the queued packets and a DISCONNECT, and closes the connection.
    pub async fn disconnect(&mut self) -> Result<()> {
        self.output.extend_from_slice(&[DISCONNECT << 4, 0]);
        self.flush().await?;
        // Closing with unread input resets the connection, and the last acks could be lost with it.
        let close = async {
            self.connection.shutdown().await?;
            tokio::io::copy(&mut self.connection, &mut tokio::io::sink()).await
        };
        // The broker may have closed its end already.
        _ = timeout(CLOSE_TIMEOUT, close).await;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use futures::executor::block_on;

    use super::*;
    use crate::model::limits::MAX_IN_FLIGHT_BYTES;

    const PINGREQ: [u8; 2] = [0xc0, 0];

    fn wire_reading(bytes: Vec<u8>) -> Wire {
        Wire::new(Box::new(Cursor::new(bytes)), Version::V3, Arc::new(Semaphore::new(MAX_IN_FLIGHT_BYTES)))
    }

    /// A publish at QoS 0 on the topic `t`, which takes three bytes of the body.
    fn publish(body_bytes: usize) -> Vec<u8> {
        let mut packet = vec![PUBLISH << 4];
        packet.extend(padded_length(body_bytes));
        packet.extend([0, 1, b't']);
        packet.resize(MAX_HEADER_BYTES + body_bytes, b'x');
        packet
    }

    #[test]
    fn a_fixed_header_states_the_size_once_it_is_whole() {
        let size = |header_bytes, body_bytes| Some(PacketSize { header_bytes, body_bytes });
        assert_eq!(PacketSize::read(&[]).unwrap(), None);
        assert_eq!(PacketSize::read(&[0x30, 0x80]).unwrap(), None);
        assert_eq!(PacketSize::read(&[0x30, 0x7f]).unwrap(), size(2, 127));
        assert_eq!(PacketSize::read(&[0x30, 0xc1, 0x02]).unwrap(), size(3, 321));
        assert_eq!(PacketSize::read(&[0x30, 0xff, 0xff, 0xff, 0x7f]).unwrap(), size(5, 268_435_455));
        assert_eq!(PacketSize::read(&[0x30, 0xff, 0xff, 0xff, 0xff]).unwrap_err().to_string(), "this is not MQTT");
        assert_eq!(padded_length(321), [0xc1, 0x82, 0x80, 0x00]);
    }

    #[test]
    fn no_packet_may_be_large_before_the_login() {
        let error = block_on(wire_reading(publish(70_000)).receive()).err().unwrap();
        assert_eq!(error.to_string(), "a packet of 70000 bytes is over the limit of 64 KiB for its kind");
    }

    #[test]
    fn a_large_publish_holds_shared_memory_until_the_next_read() {
        let mut wire = wire_reading(publish(70_000));
        wire.logged_in = true;
        let Ok(Packet::Publish(message)) = block_on(wire.receive()) else { panic!("expected a publish") };
        assert_eq!(message.payload.len(), 69_997);
        assert!(!message.is_truncated);
        assert_eq!(wire.shared_memory.available_permits(), MAX_IN_FLIGHT_BYTES - 70_000);

        assert!(!block_on(wire.fill()).unwrap());
        assert_eq!(wire.shared_memory.available_permits(), MAX_IN_FLIGHT_BYTES);
    }

    #[test]
    fn a_publish_over_the_limit_is_truncated_and_the_next_packet_is_intact() {
        let mut bytes = publish(MAX_REQUEST_BYTES + 1);
        bytes.extend(PINGREQ);
        let mut wire = wire_reading(bytes);
        wire.logged_in = true;
        let Ok(Packet::Publish(message)) = block_on(wire.receive()) else { panic!("expected a publish") };
        assert!(message.is_truncated);
        assert_eq!(message.payload.len(), TRUNCATED_BODY_BYTES - 3);
        assert!(matches!(block_on(wire.receive()), Ok(Packet::PingReq)));
    }
}
