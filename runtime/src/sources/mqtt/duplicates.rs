//! Recognises a message that was stored before and is being sent again. There are two cases.
//!
//! - A sender repeats a QoS 2 message until it gets the PUBREC. So the packet id is remembered with the message's
//!   events, and forgotten durably before the PUBCOMP.
//! - A broker sends its retained messages again for each subscription. So a client of a broker remembers the last
//!   message of each topic.

use std::collections::HashMap;

use super::session::{Role, SessionId};
use crate::clients::mqtt::Publish;
use crate::journal::{Namespace, SourceState, StateKey, StateUpdate};

/// Checks the packets of one batch, and collects the state updates that must be journalled with their events.
pub struct DuplicateFilter<'a> {
    source_name: &'a str,
    role: Role,
    session: SessionId,
    /// The checksums of messages as they were before this batch.
    stored: &'a SourceState,
    /// The checksums that this batch has set, or with `None` forgotten.
    changed: HashMap<StateKey, Option<u32>>,
}

/// Whether [`DuplicateFilter::is_duplicate`] must see the journal's source state to judge this message.
pub fn needs_source_state(publish: &Publish, role: Role) -> bool {
    publish.qos == 2 || (publish.retain && role == Role::Client)
}

fn checksum(publish: &Publish) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&publish.topic);
    hasher.update(&publish.payload);
    hasher.finalize()
}

impl<'a> DuplicateFilter<'a> {
    pub fn new(source_name: &'a str, role: Role, session: SessionId, stored: &'a SourceState) -> Self {
        Self { source_name, role, session, stored, changed: HashMap::new() }
    }

    /// Says whether a message was stored before, and remembers it for the next time.
    pub fn is_duplicate(&mut self, publish: &Publish) -> bool {
        if publish.qos == 2 {
            // The checksum guards against a sender that lost its own state and uses the id anew.
            let is_new = self.remember(self.packet_key(publish.id), checksum(publish));
            if !is_new {
                return true;
            }
        }
        match self.role {
            Role::Listener => false,
            Role::Client => self.is_known_retained_message(publish),
        }
    }

    /// A broker does not mark a retained message as such when it passes it on live. So a retained message is known
    /// if it equals the topic's last retained message, or its last live one.
    fn is_known_retained_message(&mut self, publish: &Publish) -> bool {
        let checksum = checksum(publish);
        let live_key = self.topic_key(b"live", publish);
        if !publish.retain {
            self.changed.insert(live_key, Some(checksum));
            return false;
        }
        let is_new = self.remember(self.topic_key(b"retained", publish), checksum);
        !is_new || self.stored_value(live_key) == Some(checksum)
    }

    /// Forgets a QoS 2 packet id, for which the PUBREL has come.
    pub fn release(&mut self, packet_id: u16) {
        self.changed.insert(self.packet_key(packet_id), None);
    }

    pub fn into_state_updates(self) -> impl Iterator<Item = StateUpdate> + use<> {
        self.changed.into_iter().map(|(key, checksum)| match checksum {
            Some(checksum) => StateUpdate::set(key, &checksum),
            None => StateUpdate::forget(key),
        })
    }

    fn packet_key(&self, packet_id: u16) -> StateKey {
        Namespace::MqttPacketIds.key(&[&self.session.0.to_le_bytes(), &packet_id.to_le_bytes()])
    }

    fn topic_key(&self, kind: &[u8], publish: &Publish) -> StateKey {
        Namespace::MqttRetained.key(&[self.source_name.as_bytes(), kind, &publish.topic])
    }

    fn stored_value(&self, key: StateKey) -> Option<u32> {
        match self.changed.get(&key) {
            Some(checksum) => *checksum,
            None => self.stored.get(key),
        }
    }

    /// Returns whether the key had another checksum, or none.
    fn remember(&mut self, key: StateKey, checksum: u32) -> bool {
        let is_new = self.stored_value(key) != Some(checksum);
        if is_new {
            self.changed.insert(key, Some(checksum));
        }
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(payload: &'static str, qos: u8) -> Publish {
        Publish {
            topic: "t".into(),
            payload: payload.into(),
            qos,
            id: 7,
            retain: false,
            user_properties: Vec::new(),
            is_truncated: false,
        }
    }

    fn retained(payload: &'static str) -> Publish {
        Publish { retain: true, ..message(payload, 1) }
    }

    #[test]
    fn a_qos_2_message_is_a_duplicate_in_its_session_until_it_is_released() {
        let empty = SourceState::default();
        let mut first_batch = DuplicateFilter::new("in", Role::Listener, SessionId(1), &empty);
        assert!(!first_batch.is_duplicate(&message("a", 2)));
        assert!(first_batch.is_duplicate(&message("a", 2)));
        let mut stored = SourceState::default();
        for update in first_batch.into_state_updates() {
            stored.apply(update);
        }

        let next_batch = |session| DuplicateFilter::new("in", Role::Listener, SessionId(session), &stored);
        assert!(next_batch(1).is_duplicate(&message("a", 2)));
        assert!(!next_batch(1).is_duplicate(&message("other", 2)));
        assert!(!next_batch(1).is_duplicate(&message("a", 1)));
        assert!(!next_batch(2).is_duplicate(&message("a", 2)));

        let mut released = next_batch(1);
        released.release(7);
        assert!(!released.is_duplicate(&message("a", 2)));
    }

    #[test]
    fn a_client_knows_a_retained_message_that_it_got_before_in_either_way() {
        let empty = SourceState::default();
        let mut filter = DuplicateFilter::new("in", Role::Client, SessionId(1), &empty);
        assert!(!filter.is_duplicate(&retained("a")));
        assert!(filter.is_duplicate(&retained("a")));
        assert!(!filter.is_duplicate(&message("b", 1)));
        assert!(!filter.is_duplicate(&message("b", 1)));
        assert!(filter.is_duplicate(&retained("b")));
    }

    #[test]
    fn the_listener_takes_each_retained_message() {
        let empty = SourceState::default();
        let mut filter = DuplicateFilter::new("in", Role::Listener, SessionId(1), &empty);
        assert!(!filter.is_duplicate(&retained("a")));
        assert!(!filter.is_duplicate(&retained("a")));
    }
}
