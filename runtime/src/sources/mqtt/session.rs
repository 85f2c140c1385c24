//! The receiving side of a session: journal what was read, then answer it, in order and on the same
//! connection. What arrives during the fsync waits in the socket, and makes the next batch.
//!
//! For QoS 2, a packet id is remembered with its event, and forgotten durably before PUBCOMP.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio_util::sync::CancellationToken;

use super::routes::{Route, Routes};
use crate::clients::mqtt::{Packet, Publish, Wire};
use crate::journal::{Entry, Journal, Namespace, SourceState, StateKey, StateUpdate};
use crate::model::bronze::Envelope;
use crate::model::json::{self, split};
use crate::model::limits::MIB;
use crate::support::health::Health;

/// The most that a message's topic and properties may add up to, over all of its events.
const ENVELOPE_BYTES: usize = 16 * MIB;

/// What all of a source's sessions share.
pub struct Receiver {
    pub name: Arc<str>,
    pub routes: Routes,
    pub journal: Journal,
    pub health: Health,
    /// A broker sends its retained messages again for each subscription.
    pub is_client: bool,
}

/// Names one MQTT session, so that the packet ids of an earlier one mean nothing in it.
#[derive(Clone, Copy)]
pub struct SessionId(u64);

/// Checksums that this batch remembers or forgets, on top of the journal's memory.
struct Checksums<'a> {
    memory: &'a SourceState,
    changed: HashMap<StateKey, Option<u32>>,
}

impl Checksums<'_> {
    fn get(&self, key: StateKey) -> Option<u32> {
        self.changed.get(&key).copied().unwrap_or_else(|| self.memory.get(key))
    }

    /// Returns whether that changed anything.
    fn set(&mut self, key: StateKey, checksum: u32) -> bool {
        let is_new = self.get(key) != Some(checksum);
        self.changed.extend(is_new.then_some((key, Some(checksum))));
        is_new
    }
}

fn checksum(publish: &Publish) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&publish.topic);
    hasher.update(&publish.payload);
    hasher.finalize()
}

impl Receiver {
    fn session_key(&self, client_id: &str) -> StateKey {
        Namespace::MqttSessions.key(&[self.name.as_bytes(), client_id.as_bytes()])
    }

    pub fn stored_session(&self, client_id: &str) -> Option<SessionId> {
        self.journal.recall(self.session_key(client_id)).map(SessionId)
    }

    /// Begins a session in place of any earlier one. Unless it is `kept`, it ends with its connection.
    pub async fn new_session(&self, client_id: &str, kept: bool) -> Result<SessionId> {
        let id = fastrand::u64(..);
        if kept {
            let mut entry = Entry::new(&self.name, self.journal.clock());
            entry.update_state(StateUpdate::set(self.session_key(client_id), &id));
            self.journal.write(entry).await?;
        } else {
            self.forget_session(client_id).await?;
        }
        Ok(SessionId(id))
    }

    /// Keeps a later connection from resuming the client's session.
    pub async fn forget_session(&self, client_id: &str) -> Result<()> {
        if self.stored_session(client_id).is_some() {
            let mut entry = Entry::new(&self.name, self.journal.clock());
            entry.update_state(StateUpdate::forget(self.session_key(client_id)));
            self.journal.write(entry).await?;
        }
        Ok(())
    }

    /// Whether a publish is one that was stored before, and is being sent again.
    fn is_repeat(&self, session: SessionId, publish: &Publish, checksums: &mut Checksums<'_>) -> bool {
        // The checksum guards against a sender that lost its own state and uses the id anew.
        if publish.qos == 2 && !checksums.set(packet_key(session, publish.id), checksum(publish)) {
            return true;
        }
        if !self.is_client {
            return false;
        }
        // A retained message is not marked as such when it comes live, so each topic's last live
        // message is remembered too.
        let key = |how: &[u8]| Namespace::MqttRetained.key(&[self.name.as_bytes(), how, &publish.topic]);
        if !publish.retain {
            checksums.changed.insert(key(b"live"), Some(checksum(publish)));
            return false;
        }
        !checksums.set(key(b"retained"), checksum(publish)) || checksums.get(key(b"live")) == Some(checksum(publish))
    }

    fn entry(&self, session: SessionId, packets: &[(Packet, Option<&Route>)], memory: &SourceState) -> Entry {
        let (mut entry, mut checksums) =
            (Entry::new(&self.name, self.journal.clock()), Checksums { memory, changed: HashMap::new() });
        for (packet, route) in packets {
            match (packet, route) {
                (Packet::Release(id), _) => _ = checksums.changed.insert(packet_key(session, *id), None),
                (Packet::Publish(publish), Some(route)) if !self.is_repeat(session, publish, &mut checksums) => {
                    push(&mut entry, publish, route)
                }
                _ => {}
            }
        }
        for (key, checksum) in checksums.changed {
            entry.update_state(checksum.map_or(StateUpdate::forget(key), |checksum| StateUpdate::set(key, &checksum)));
        }
        entry
    }

    fn route(&self, publish: &Publish) -> Option<&Route> {
        let route = str::from_utf8(&publish.topic).ok().and_then(|topic| self.routes.find(topic));
        if route.is_none() {
            self.health.fault(
                "unrouted",
                format_args!(
                    "no route matches the topic {:?}, so its message is not stored",
                    String::from_utf8_lossy(&publish.topic)
                ),
            );
        }
        route
    }

    /// Journals and answers every packet that has been read, and returns them. If the journal has no
    /// room within `patience` or before `end`, it fails with nothing acknowledged.
    pub async fn take(
        &self,
        session: SessionId,
        wire: &mut Wire,
        patience: Duration,
        end: &CancellationToken,
    ) -> Result<Vec<Packet>> {
        let (mut packets, mut size_bytes, mut needs_memory, mut is_stored) = (Vec::new(), 0, false, false);
        // What came before a malformed packet is still taken.
        let malformed = loop {
            let packet = match wire.next_packet() {
                Ok(Some(packet)) => packet,
                other => break other.err(),
            };
            let mut route = None;
            if let Packet::Publish(publish) = &packet {
                route = self.route(publish);
                size_bytes += publish.topic.len() + publish.payload.len();
                size_bytes +=
                    publish.user_properties.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>();
                needs_memory |= publish.qos == 2 || (publish.retain && self.is_client);
            }
            is_stored |= route.is_some() || matches!(packet, Packet::Release(_));
            packets.push((packet, route));
        };
        if is_stored {
            if self.journal.check_room(size_bytes).is_err() {
                let room = end.run_until_cancelled(tokio::time::timeout(patience, self.journal.room(size_bytes))).await;
                room.and_then(Result::ok).context("the journal has no room, so messages were left unacknowledged")?;
            }
            // Where it can be, the entry is made before the journal's lock is taken.
            let ready = (!needs_memory).then(|| self.entry(session, &packets, &SourceState::default()));
            self.journal
                .append(|memory| ready.unwrap_or_else(|| self.entry(session, &packets, memory)))
                .durable()
                .await?;
        }
        packets.iter().try_for_each(|(packet, route)| wire.answer(packet, route.is_some() || self.is_client))?;
        let flushed = wire.flush().await;
        // After a DISCONNECT, its reason says more than the write that failed.
        if !matches!(packets.last(), Some((Packet::Disconnect { .. }, _))) {
            flushed?;
        }
        malformed.map_or_else(|| Ok(packets.into_iter().map(|(packet, _)| packet).collect()), Err)
    }
}

fn packet_key(session: SessionId, id: u16) -> StateKey {
    Namespace::MqttPacketIds.key(&[&session.0.to_le_bytes(), &id.to_le_bytes()])
}

fn push(entry: &mut Entry, publish: &Publish, route: &Route) {
    let topic = str::from_utf8(&publish.topic).unwrap_or_default();
    let properties = publish.user_properties.iter().map(|(name, value)| (name.as_str(), value.as_str()));
    let headers = (publish.is_cut || !publish.user_properties.is_empty())
        .then(|| json::object_of_texts(properties.chain(publish.is_cut.then_some(("edgehost-truncated", "true")))))
        .flatten();
    let context = route.context(topic);
    let envelope = Envelope { topic: Some(topic), headers: headers.as_deref(), context: context.as_deref() };
    // Bronze repeats the envelope for each event, so a message must not be able to multiply it at will.
    let most_events = ENVELOPE_BYTES / envelope.parts().iter().flatten().map(|part| part.len()).sum::<usize>().max(1);
    let is_too_many =
        || publish.payload.len() > most_events && split::message_events(&publish.payload).nth(most_events).is_some();
    if route.is_opaque || publish.is_cut || is_too_many() {
        entry.push(&route.stream, envelope, publish.payload.len(), [&publish.payload[..]]);
    } else {
        entry.push(&route.stream, envelope, publish.payload.len(), split::message_events(&publish.payload));
    }
}
