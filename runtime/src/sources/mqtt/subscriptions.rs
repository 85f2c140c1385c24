//! One connection's subscriptions: asked for within the broker's limits, and what the broker said to each.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};

use crate::clients::mqtt::{MOST_FILTERS, Reason, Welcome, Wire};

use super::routes::SHARE_PREFIX;

/// A SUBSCRIBE's fixed header, packet id and empty properties, at their longest.
const PACKET_OVERHEAD_BYTES: usize = 8;
/// A filter's length and options.
const FILTER_OVERHEAD_BYTES: usize = 3;

pub struct Subscriptions {
    asked_qos: u8,
    /// The filters of each SUBSCRIBE that has no SUBACK yet, by its packet id.
    unanswered: HashMap<u16, Vec<String>>,
    refused: Vec<(String, Reason)>,
    /// The lowest QoS at which a filter was granted.
    granted_qos: Option<u8>,
}

fn fits(filters: &[String], welcome: &Welcome) -> bool {
    let filter_bytes: usize = filters.iter().map(|filter| filter.len() + FILTER_OVERHEAD_BYTES).sum();
    welcome.largest_packet_bytes.is_none_or(|most| PACKET_OVERHEAD_BYTES + filter_bytes <= most as usize)
}

/// Why the CONNACK rules a filter out. Asking for it anyway would end the connection, and the other filters with it.
fn ruled_out(filter: &String, welcome: &Welcome) -> Option<Reason> {
    if !welcome.has_shared_subscriptions && filter.starts_with(SHARE_PREFIX) {
        Some(Reason::new(Reason::NO_SHARED_SUBSCRIPTIONS))
    } else if !welcome.has_wildcards && filter.contains(['+', '#']) {
        Some(Reason::new(Reason::NO_WILDCARDS))
    } else if !fits(std::slice::from_ref(filter), welcome) {
        Some(Reason::new(Reason::PACKET_TOO_LARGE))
    } else {
        None
    }
}

/// The filters that the CONNACK does not rule out, in lists that each fit one packet.
fn batches(filters: &[String], welcome: &Welcome) -> Vec<Vec<String>> {
    let mut batches: Vec<Vec<String>> = Vec::new();
    for filter in filters.iter().filter(|filter| ruled_out(filter, welcome).is_none()) {
        let has_room = |batch: &[String]| {
            batch.len() < MOST_FILTERS && fits(&[batch, std::slice::from_ref(filter)].concat(), welcome)
        };
        match batches.last_mut() {
            Some(batch) if has_room(batch) => batch.push(filter.clone()),
            _ => batches.push(vec![filter.clone()]),
        }
    }
    batches
}

impl Subscriptions {
    /// Queues the packets that drop `stale` and ask for `filters`. They leave in one write, so that a topic which
    /// moves from one filter to another is without a subscription for the shortest time.
    pub fn request(wire: &mut Wire, welcome: &Welcome, filters: &[String], stale: &[String], qos: u8) -> Result<Self> {
        let refusal = |filter: &String| Some((filter.clone(), ruled_out(filter, welcome)?));
        let mut this = Self {
            asked_qos: qos.min(welcome.maximum_qos),
            unanswered: HashMap::new(),
            refused: filters.iter().filter_map(refusal).collect(),
            granted_qos: None,
        };
        let mut ids = 1..=u16::MAX;
        let mut next_id = || ids.next().context("there are more routes than one connection can subscribe to");
        for batch in batches(stale, welcome) {
            wire.unsubscribe(next_id()?, &batch)?;
        }
        for batch in batches(filters, welcome) {
            let id = next_id()?;
            wire.subscribe(id, &batch, this.asked_qos)?;
            this.unanswered.insert(id, batch);
        }
        if this.is_answered() {
            this.granted_qos()?;
        }
        Ok(this)
    }

    /// Returns whether this SUBACK was awaited.
    pub fn take_answer(&mut self, id: u16, reasons: Vec<Reason>) -> Result<bool> {
        let Some(filters) = self.unanswered.remove(&id) else { return Ok(false) };
        ensure!(reasons.len() == filters.len(), "the broker answers {} of {} filters", reasons.len(), filters.len());
        for (filter, reason) in filters.into_iter().zip(reasons) {
            if reason.is_failure() {
                self.refused.push((filter, reason));
            } else {
                self.granted_qos = Some(self.granted_qos.map_or(reason.code, |lowest| lowest.min(reason.code)));
            }
        }
        Ok(true)
    }

    pub fn is_answered(&self) -> bool {
        self.unanswered.is_empty()
    }

    /// Fails if no filter was granted.
    pub fn granted_qos(&self) -> Result<u8> {
        let refusals = || self.refusals().unwrap_or_default();
        self.granted_qos.with_context(|| format!("the broker refuses every subscription: {}", refusals()))
    }

    /// Each refused filter with its reason, if there is any.
    pub fn refusals(&self) -> Option<String> {
        let listed: Vec<String> = self.refused.iter().map(|(filter, why)| format!("{filter:?} ({why})")).collect();
        let is_denied = |(_, why): &(String, Reason)| matches!(why.code, Reason::NOT_AUTHORIZED | Reason::UNSPECIFIED);
        let advice = if self.refused.iter().any(is_denied) { "; check its access rules" } else { "" };
        (!listed.is_empty()).then(|| format!("{}{advice}", listed.join(", ")))
    }

    fn advice(&self) -> &'static str {
        if self.asked_qos == 2 {
            "if it has no QoS 2, as AWS IoT Core has not, set qos = 1; otherwise check its access rules"
        } else {
            "check its access rules"
        }
    }

    pub fn why_unanswered(&self) -> String {
        format!("the broker sends no SUBACK for a subscription at QoS {}; {}", self.asked_qos, self.advice())
    }

    pub fn why_closed(&self) -> String {
        format!("the broker closed the connection on a subscription at QoS {}; {}", self.asked_qos, self.advice())
    }
}
