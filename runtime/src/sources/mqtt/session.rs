//! The receiving side of a session: journal what was read, then answer it, in order and on the same
//! connection. What arrives during the fsync waits in the socket, and makes the next batch.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::duplicates::{self, DuplicateFilter};
use super::routes::{Route, Routes};
use crate::clients::mqtt::{Packet, Publish, Wire};
use crate::journal::{Entry, Journal, Namespace, SourceState, StateKey, StateUpdate};
use crate::model::bronze::Envelope;
use crate::model::json::{self, split};
use crate::model::limits::MIB;
use crate::support::health::Health;

/// The most that a message's topic and properties may add up to, over all of its events.
const MAX_ENVELOPE_BYTES: usize = 16 * MIB;

/// Which end of its connections a source is.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Devices connect to the source, and publish.
    Listener,
    /// The source connects to a broker, and subscribes.
    Client,
}

/// Takes the messages of all of one source's sessions into the journal.
pub struct Receiver {
    pub source_name: Arc<str>,
    pub role: Role,
    pub routes: Routes,
    pub journal: Journal,
    pub health: Health,
}

/// Names one MQTT session, so that the packet ids of an earlier one mean nothing in it.
#[derive(Clone, Copy)]
pub struct SessionId(pub u64);

struct RoutedPacket<'a> {
    packet: Packet,
    /// Only a publish has a route, and only if one matches its topic.
    route: Option<&'a Route>,
}

/// The packets that had been read whole at one time. They make one journal entry.
#[derive(Default)]
struct Batch<'a> {
    packets: Vec<RoutedPacket<'a>>,
    /// The size of the messages, with their topics and properties.
    size_bytes: usize,
    /// Whether a packet must be journalled before it is answered.
    needs_journal: bool,
    /// Whether a message can be told from a duplicate only by the journal's source state.
    needs_source_state: bool,
    /// Why the packet after the last one could not be read. Those before it are still taken.
    malformed: Option<anyhow::Error>,
}

/// Sessions. The journal holds the id of each persistent session, by client id.
impl Receiver {
    fn session_key(&self, client_id: &str) -> StateKey {
        Namespace::MqttSessions.key(&[self.source_name.as_bytes(), client_id.as_bytes()])
    }

    pub fn stored_session(&self, client_id: &str) -> Option<SessionId> {
        self.journal.stored_value(self.session_key(client_id)).map(SessionId)
    }

    /// Begins a session in place of any earlier one. Unless it is persistent, it ends with its connection.
    pub async fn new_session(&self, client_id: &str, is_persistent: bool) -> Result<SessionId> {
        let id = fastrand::u64(..);
        if is_persistent {
            self.write_state(StateUpdate::set(self.session_key(client_id), &id)).await?;
        } else {
            self.forget_session(client_id).await?;
        }
        Ok(SessionId(id))
    }

    /// Keeps a later connection from resuming the client's session.
    pub async fn forget_session(&self, client_id: &str) -> Result<()> {
        if self.stored_session(client_id).is_some() {
            self.write_state(StateUpdate::forget(self.session_key(client_id))).await?;
        }
        Ok(())
    }

    async fn write_state(&self, update: StateUpdate) -> Result<()> {
        let mut entry = Entry::new(&self.source_name, self.journal.clock());
        entry.update_state(update);
        Ok(self.journal.write(entry).await?)
    }
}

/// Messages.
impl Receiver {
    /// Journals and answers every packet that `wire` has read, and returns them. If the journal has no
    /// room within `room_timeout` or before `stop`, it fails with nothing acknowledged.
    pub async fn process_packets(
        &self,
        session: SessionId,
        wire: &mut Wire,
        room_timeout: Duration,
        stop: &CancellationToken,
    ) -> Result<Vec<Packet>> {
        let batch = self.read_batch(wire);
        if batch.needs_journal {
            self.wait_for_room(batch.size_bytes, room_timeout, stop).await?;
            self.store(session, &batch).await?;
        }
        self.acknowledge(wire, &batch).await?;
        match batch.malformed {
            Some(error) => Err(error),
            None => Ok(batch.packets.into_iter().map(|routed| routed.packet).collect()),
        }
    }

    fn read_batch(&self, wire: &mut Wire) -> Batch<'_> {
        let mut batch = Batch::default();
        loop {
            let packet = match wire.next_packet() {
                Ok(Some(packet)) => packet,
                Ok(None) => return batch,
                Err(error) => return Batch { malformed: Some(error), ..batch },
            };
            let mut route = None;
            match &packet {
                Packet::Publish(publish) => {
                    route = self.route(publish);
                    batch.size_bytes += size_bytes(publish);
                    batch.needs_journal |= route.is_some();
                    batch.needs_source_state |= duplicates::needs_source_state(publish, self.role);
                }
                Packet::PubRel { .. } => batch.needs_journal = true,
                _ => {}
            }
            batch.packets.push(RoutedPacket { packet, route });
        }
    }

    /// Finds a message's route, and reports a fault if it has none.
    fn route(&self, publish: &Publish) -> Option<&Route> {
        let topic = str::from_utf8(&publish.topic).ok();
        let route = topic.and_then(|topic| self.routes.find(topic));
        if route.is_none() {
            let topic = String::from_utf8_lossy(&publish.topic);
            self.health
                .fault("unrouted", format_args!("no route matches the topic {topic:?}, so its message is not stored"));
        }
        route
    }

    async fn wait_for_room(&self, size_bytes: usize, room_timeout: Duration, stop: &CancellationToken) -> Result<()> {
        if self.journal.check_room(size_bytes).is_ok() {
            return Ok(());
        }
        let waited = stop.run_until_cancelled(timeout(room_timeout, self.journal.room(size_bytes))).await;
        waited.and_then(Result::ok).context("the journal has no room, so messages were left unacknowledged")
    }

    /// Appends the batch to the journal, and waits until it is durable.
    async fn store(&self, session: SessionId, batch: &Batch<'_>) -> Result<()> {
        let receipt = if batch.needs_source_state {
            self.journal.append(|source_state| self.make_entry(session, batch, source_state))
        } else {
            // This entry can be made before the journal's lock is taken, so other connections need not wait for it.
            let entry = self.make_entry(session, batch, &SourceState::default());
            self.journal.append(|_| entry)
        };
        Ok(receipt.durable().await?)
    }

    fn make_entry(&self, session: SessionId, batch: &Batch<'_>, source_state: &SourceState) -> Entry {
        let mut entry = Entry::new(&self.source_name, self.journal.clock());
        let mut duplicates = DuplicateFilter::new(&self.source_name, self.role, session, source_state);
        for RoutedPacket { packet, route } in &batch.packets {
            match packet {
                Packet::Publish(publish) => {
                    let Some(route) = route else { continue };
                    if !duplicates.is_duplicate(publish) {
                        push_events(&mut entry, publish, route);
                    }
                }
                Packet::PubRel { id } => duplicates.release(*id),
                _ => {}
            }
        }
        for update in duplicates.into_state_updates() {
            entry.update_state(update);
        }
        entry
    }

    async fn acknowledge(&self, wire: &mut Wire, batch: &Batch<'_>) -> Result<()> {
        for RoutedPacket { packet, route } in &batch.packets {
            // Only a device is told that its message had no route. A broker is not.
            wire.answer(packet, route.is_some() || self.role == Role::Client)?;
        }
        let flushed = wire.flush().await;
        // After a DISCONNECT, its reason says more than the write that failed.
        let has_disconnected =
            batch.packets.last().is_some_and(|last| matches!(last.packet, Packet::Disconnect { .. }));
        if has_disconnected { Ok(()) } else { flushed }
    }
}

fn size_bytes(publish: &Publish) -> usize {
    let property_bytes: usize = publish.user_properties.iter().map(|(name, value)| name.len() + value.len()).sum();
    publish.topic.len() + publish.payload.len() + property_bytes
}

/// Adds a message's events to `entry`. A message that is not split is one event.
fn push_events(entry: &mut Entry, publish: &Publish, route: &Route) {
    let topic = str::from_utf8(&publish.topic).unwrap_or_default();
    let headers = headers(publish);
    let context = route.context(topic);
    let envelope = Envelope { topic: Some(topic), headers: headers.as_deref(), context: context.as_deref() };
    let payload = &publish.payload[..];
    if route.is_opaque || publish.is_truncated || has_too_many_events(payload, &envelope) {
        entry.push(&route.stream, envelope, payload.len(), [payload]);
    } else {
        entry.push(&route.stream, envelope, payload.len(), split::message_events(payload));
    }
}

/// The `headers` of a message's events, as JSON: its user properties, and a mark if it was truncated.
fn headers(publish: &Publish) -> Option<String> {
    if !publish.is_truncated && publish.user_properties.is_empty() {
        return None;
    }
    let properties = publish.user_properties.iter().map(|(name, value)| (name.as_str(), value.as_str()));
    let truncation_mark = publish.is_truncated.then_some(("edgehost-truncated", "true"));
    json::object_of_texts(properties.chain(truncation_mark))
}

/// Bronze repeats the envelope for each event, so a message must not be able to multiply it at will.
fn has_too_many_events(payload: &[u8], envelope: &Envelope<'_>) -> bool {
    let envelope_bytes: usize = envelope.parts().iter().flatten().map(|part| part.len()).sum();
    let max_events = MAX_ENVELOPE_BYTES / envelope_bytes.max(1);
    // An event takes at least a byte, so most payloads are too short to need counting.
    payload.len() > max_events && split::message_events(payload).nth(max_events).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_hold_the_user_properties_and_the_mark_of_truncation() {
        let mut publish = Publish {
            topic: "t".into(),
            payload: "{}".into(),
            qos: 0,
            id: 0,
            retain: false,
            user_properties: Vec::new(),
            is_truncated: false,
        };
        assert_eq!(headers(&publish), None);
        publish.is_truncated = true;
        assert_eq!(headers(&publish).unwrap(), r#"{"edgehost-truncated":"true"}"#);
        publish.is_truncated = false;
        publish.user_properties.push(("unit".into(), "C".into()));
        assert_eq!(headers(&publish).unwrap(), r#"{"unit":"C"}"#);
        assert_eq!(size_bytes(&publish), 8);
    }

    #[test]
    fn a_long_topic_bounds_the_events_of_a_message() {
        let topic = "t".repeat(MAX_ENVELOPE_BYTES / 256);
        let envelope = Envelope { topic: Some(&topic), ..Envelope::default() };
        assert!(!has_too_many_events("{\"n\":1}\n".repeat(256).as_bytes(), &envelope));
        assert!(has_too_many_events("{\"n\":1}\n".repeat(257).as_bytes(), &envelope));
    }
}
