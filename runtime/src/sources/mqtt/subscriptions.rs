//! One connection's subscriptions: asked for within the broker's limits, and what the broker said to each.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};

use super::routes::SHARE_PREFIX;
use crate::clients::mqtt::{MAX_FILTERS_PER_PACKET, Reason, Welcome, Wire};

/// The most bytes that a SUBSCRIBE's fixed header, packet id and empty properties take.
const PACKET_OVERHEAD_BYTES: usize = 8;
/// The bytes that a filter's length and options take.
const FILTER_OVERHEAD_BYTES: usize = 3;

pub struct Subscriptions {
    asked_qos: u8,
    /// The filters of each SUBSCRIBE that has no SUBACK yet, by its packet id.
    unanswered: HashMap<u16, Vec<String>>,
    refused: Vec<RefusedFilter>,
    /// The lowest QoS at which a filter was granted.
    granted_qos: Option<u8>,
}

struct RefusedFilter {
    filter: String,
    reason: Reason,
}

/// Whether the broker takes a packet that has the filters in `batch` and one more.
fn has_room(batch: &[String], filter: &str, welcome: &Welcome) -> bool {
    let filter_count = batch.len() + 1;
    let text_bytes = batch.iter().map(String::len).sum::<usize>() + filter.len();
    let packet_bytes = PACKET_OVERHEAD_BYTES + filter_count * FILTER_OVERHEAD_BYTES + text_bytes;
    let is_small_enough = welcome.max_packet_bytes.is_none_or(|max_bytes| packet_bytes <= max_bytes as usize);
    filter_count <= MAX_FILTERS_PER_PACKET && is_small_enough
}

/// Why the CONNACK rules a filter out. Asking for it anyway would end the connection, and the other filters with it.
fn why_ruled_out(filter: &str, welcome: &Welcome) -> Option<Reason> {
    if !welcome.has_shared_subscriptions && filter.starts_with(SHARE_PREFIX) {
        Some(Reason::new(Reason::NO_SHARED_SUBSCRIPTIONS))
    } else if !welcome.has_wildcards && filter.contains(['+', '#']) {
        Some(Reason::new(Reason::NO_WILDCARDS))
    } else if !has_room(&[], filter, welcome) {
        Some(Reason::new(Reason::PACKET_TOO_LARGE))
    } else {
        None
    }
}

/// The filters that the CONNACK does not rule out, in lists that each fit one packet.
fn batches(filters: &[String], welcome: &Welcome) -> Vec<Vec<String>> {
    let mut batches: Vec<Vec<String>> = Vec::new();
    for filter in filters {
        if why_ruled_out(filter, welcome).is_some() {
            continue;
        }
        match batches.last_mut() {
            Some(batch) if has_room(batch, filter, welcome) => batch.push(filter.clone()),
            _ => batches.push(vec![filter.clone()]),
        }
    }
    batches
}

impl Subscriptions {
    /// Queues the packets that drop `stale` and ask for `filters`. They leave in one write, so that a topic which
    /// moves from one filter to another is without a subscription for the shortest time.
    ///
    /// Fails if the broker's limits rule out every filter.
    pub fn request(wire: &mut Wire, welcome: &Welcome, filters: &[String], stale: &[String], qos: u8) -> Result<Self> {
        let asked_qos = qos.min(welcome.maximum_qos);
        let mut subscriptions = Self { asked_qos, unanswered: HashMap::new(), refused: Vec::new(), granted_qos: None };
        for filter in filters {
            if let Some(reason) = why_ruled_out(filter, welcome) {
                subscriptions.refused.push(RefusedFilter { filter: filter.clone(), reason });
            }
        }
        let mut packet_ids = 1..=u16::MAX;
        let mut next_id = || packet_ids.next().context("there are more routes than one connection can subscribe to");
        for batch in batches(stale, welcome) {
            wire.unsubscribe(next_id()?, &batch)?;
        }
        for batch in batches(filters, welcome) {
            let id = next_id()?;
            wire.subscribe(id, &batch, asked_qos)?;
            subscriptions.unanswered.insert(id, batch);
        }
        if subscriptions.is_answered() {
            // No SUBSCRIBE was queued, so this fails with the reason for each filter.
            subscriptions.granted_qos()?;
        }
        Ok(subscriptions)
    }

    /// Notes what a SUBACK says of each filter. Returns whether this SUBACK was awaited.
    pub fn take_suback(&mut self, id: u16, reasons: Vec<Reason>) -> Result<bool> {
        let Some(filters) = self.unanswered.remove(&id) else { return Ok(false) };
        ensure!(reasons.len() == filters.len(), "the broker answers {} of {} filters", reasons.len(), filters.len());
        for (filter, reason) in filters.into_iter().zip(reasons) {
            if reason.is_failure() {
                self.refused.push(RefusedFilter { filter, reason });
                continue;
            }
            let qos = reason.code;
            if self.granted_qos.is_none_or(|lowest| qos < lowest) {
                self.granted_qos = Some(qos);
            }
        }
        Ok(true)
    }

    /// Whether every SUBSCRIBE has its SUBACK.
    pub fn is_answered(&self) -> bool {
        self.unanswered.is_empty()
    }

    /// The lowest QoS at which a filter was granted. Fails if none was.
    pub fn granted_qos(&self) -> Result<u8> {
        self.granted_qos
            .with_context(|| format!("the broker refuses every subscription: {}", self.refusals().unwrap_or_default()))
    }

    /// Lists each refused filter with its reason, if there is any.
    pub fn refusals(&self) -> Option<String> {
        if self.refused.is_empty() {
            return None;
        }
        let mut listed = Vec::new();
        let mut is_access_denied = false;
        for RefusedFilter { filter, reason } in &self.refused {
            listed.push(format!("{filter:?} ({reason})"));
            is_access_denied |= matches!(reason.code, Reason::NOT_AUTHORIZED | Reason::UNSPECIFIED);
        }
        let advice = if is_access_denied { "; check its access rules" } else { "" };
        Some(format!("{}{advice}", listed.join(", ")))
    }

    /// What to check when the broker gives no reason.
    fn advice(&self) -> &'static str {
        if self.asked_qos == 2 {
            "if it has no QoS 2, as AWS IoT Core has not, set qos = 1; otherwise check its access rules"
        } else {
            "check its access rules"
        }
    }

    /// The message for a broker that sends no SUBACK.
    pub fn why_unanswered(&self) -> String {
        format!("the broker sends no SUBACK for a subscription at QoS {}; {}", self.asked_qos, self.advice())
    }

    /// The message for a broker that closes the connection in place of a SUBACK.
    pub fn why_closed(&self) -> String {
        format!("the broker closed the connection on a subscription at QoS {}; {}", self.asked_qos, self.advice())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::sync::Semaphore;

    use super::*;
    use crate::clients::mqtt::Version;

    fn request(filters: &[&str], welcome: &Welcome) -> Result<Subscriptions> {
        let mut wire = Wire::new(Box::new(tokio::io::empty()), Version::V5, Arc::new(Semaphore::new(0)));
        let filters: Vec<String> = filters.iter().map(|filter| filter.to_string()).collect();
        Subscriptions::request(&mut wire, welcome, &filters, &[], 2)
    }

    #[test]
    fn a_packet_holds_eight_filters_or_what_the_broker_allows() {
        let filters = vec!["1234567".to_owned(); 10];
        let sizes = |max_packet_bytes| {
            let welcome = Welcome { max_packet_bytes, ..Welcome::without_limits(false) };
            batches(&filters, &welcome).iter().map(Vec::len).collect::<Vec<_>>()
        };
        assert_eq!(sizes(None), [8, 2]);
        assert_eq!(sizes(Some(48)), [4, 4, 2]);
        assert_eq!(sizes(Some(47)), [3, 3, 3, 1]);
        assert!(sizes(Some(17)).is_empty());
    }

    #[test]
    fn a_suback_grants_some_filters_and_refuses_others() {
        let mut subscriptions = request(&["a", "b", "c"], &Welcome::without_limits(false)).unwrap();
        assert!(!subscriptions.take_suback(9, vec![Reason::new(0)]).unwrap());
        assert!(!subscriptions.is_answered());
        assert!(subscriptions.take_suback(1, [1, Reason::NOT_AUTHORIZED, 2].map(Reason::new).into()).unwrap());
        assert!(subscriptions.is_answered());
        assert_eq!(subscriptions.granted_qos().unwrap(), 1);
        assert_eq!(subscriptions.refusals().unwrap(), "\"b\" (not authorized); check its access rules");
    }

    #[test]
    fn a_suback_must_answer_every_filter() {
        let mut subscriptions = request(&["a", "b"], &Welcome::without_limits(false)).unwrap();
        let error = subscriptions.take_suback(1, vec![Reason::new(1)]).unwrap_err();
        assert_eq!(error.to_string(), "the broker answers 1 of 2 filters");
    }

    #[test]
    fn a_request_fails_if_the_connack_rules_out_every_filter() {
        let welcome =
            Welcome { has_wildcards: false, has_shared_subscriptions: false, ..Welcome::without_limits(false) };
        assert_eq!(
            request(&["a/#", "$share/g/b"], &welcome).err().unwrap().to_string(),
            "the broker refuses every subscription: \"a/#\" (wildcard subscriptions not supported), \
             \"$share/g/b\" (shared subscriptions not supported)"
        );
    }
}
