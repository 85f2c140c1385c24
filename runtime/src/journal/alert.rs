//! Alerts that the gateway raises about itself, and that belong to no event.
//!
//! They are journalled and numbered like the events of a stream, so each reaches the lake once.

use serde::{Deserialize, Serialize};

use super::Entry;
use crate::model::bronze::Envelope;

/// The name under which these alerts are numbered. No stream's name can begin with `@`.
pub const GATEWAY_ALERTS: &str = "@alerts";

/// An alert as the journal stores it, in JSON.
#[derive(Serialize, Deserialize)]
pub struct GatewayAlert {
    pub rule: String,
    pub key: String,
    pub message: String,
}

impl Entry {
    /// Adds a critical alert, which becomes a row of the table `alerts`. It does not count as an event.
    pub fn push_alert(&mut self, rule: &str, key: &str, message: &str) {
        let alert = GatewayAlert { rule: rule.to_owned(), key: key.to_owned(), message: message.to_owned() };
        let json = serde_json::to_vec(&alert).expect("an alert is plain text");
        self.push(GATEWAY_ALERTS, Envelope::default(), json.len(), [&json[..]]);
    }
}
