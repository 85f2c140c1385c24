//! A decoder plugin: binary payloads in, JSON out.

use std::ops::Range;
use std::time::Duration;

use serde_json::Value;

use super::bindings::decoder::DecoderPlugin;
use super::bindings::decoder::exports::edgehost::plugin::decoder::Message;
use super::error::{PluginError, clip_guest_text};
use super::guard::{Answer, Guard, Piece};
use super::sandbox::Sandbox;
use super::{Plugin, StepOwner};
use crate::model::bronze::Bronze;

/// For each message, its JSON or the reason why it is rejected.
type DecodedMessages = Vec<Result<String, String>>;

pub struct Decoder {
    pub plugin: Plugin,
    /// The instance. It is `None` after a failed call, until the next call starts a new one.
    sandbox: Option<Sandbox<DecoderPlugin>>,
    guard: Guard,
}

impl Decoder {
    /// Starts the plugin. An error can follow the decoder's name in a sentence.
    pub fn start(plugin: Plugin, owner: StepOwner<'_>) -> Result<Self, String> {
        let sandbox = new_sandbox(&plugin).map_err(|error| owner.name_in_guest_error(&error.to_string()))?;
        let guard = plugin.new_guard();
        Ok(Self { plugin, sandbox: Some(sandbox), guard })
    }

    /// Decodes the payload of each row.
    pub fn decode(&mut self, bronze: &Bronze) -> DecodedMessages {
        let pieces = self.guard.run(bronze.rows(), |rows, time_limit| {
            decode_rows(&self.plugin, &mut self.sandbox, bronze, rows, time_limit)
        });

        let mut decoded = Vec::with_capacity(bronze.rows());
        for Piece { rows, result } in pieces {
            let messages = result.unwrap_or_else(|reason| vec![Err(reason); rows.len()]);
            for message in messages {
                decoded.push(message.map_err(|reason| clip_guest_text(&reason)));
            }
        }
        decoded
    }
}

/// Starts and configures an instance.
fn new_sandbox(plugin: &Plugin) -> Result<Sandbox<DecoderPlugin>, PluginError> {
    let mut sandbox =
        Sandbox::start(plugin, |store, instance| DecoderPlugin::new(store, instance)).map_err(PluginError::Start)?;
    let returned = sandbox.call(plugin, plugin.start_time_limit(), |guest, store| {
        guest.edgehost_plugin_decoder().call_configure(store, &plugin.settings)
    });
    let answer = returned.map_err(PluginError::Start)?;
    answer.map_err(PluginError::from_guest)?;
    Ok(sandbox)
}

/// Makes one call. The instance is taken out of `slot`, and is put back only if the call succeeds.
fn decode_rows(
    plugin: &Plugin,
    slot: &mut Option<Sandbox<DecoderPlugin>>,
    bronze: &Bronze,
    rows: Range<usize>,
    time_limit: Duration,
) -> Result<Answer<DecodedMessages>, PluginError> {
    let mut sandbox = match slot.take() {
        Some(sandbox) => sandbox,
        None => new_sandbox(plugin)?,
    };
    let messages: Vec<Message> = rows.map(|row| message(bronze, row)).collect();
    let decoded: DecodedMessages = sandbox
        .call(plugin, time_limit, |guest, store| guest.edgehost_plugin_decoder().call_decode(store, &messages))?;
    if decoded.len() != messages.len() {
        return Err(PluginError::InvalidAnswer(format!("{} results for {} messages", decoded.len(), messages.len())));
    }
    *slot = Some(sandbox);
    let size_bytes = decoded.iter().map(|(Ok(text) | Err(text))| text.len()).sum();
    Ok(Answer { value: decoded, size_bytes })
}

fn message(bronze: &Bronze, row: usize) -> Message {
    let envelope = bronze.envelope(row);
    Message {
        topic: envelope.topic.unwrap_or_default().to_owned(),
        headers: envelope.headers.map(header_pairs).unwrap_or_default(),
        received_at: bronze.received_at.value(row),
        payload: bronze.payload.value(row).to_vec(),
    }
}

/// Turns bronze's `headers` into names and values. A header that was repeated is stored as a list of its values.
fn header_pairs(json: &str) -> Vec<(String, String)> {
    let stored: serde_json::Map<String, Value> = serde_json::from_str(json).unwrap_or_default();
    let mut pairs = Vec::new();
    for (name, stored_value) in &stored {
        let values = match stored_value {
            Value::Array(values) => values.as_slice(),
            single => std::slice::from_ref(single),
        };
        for value in values.iter().filter_map(Value::as_str) {
            pairs.push((name.clone(), value.to_owned()));
        }
    }
    pairs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_header_gives_one_pair_for_each_value() {
        let expected = [("a", "1"), ("b", "2"), ("b", "3")].map(|(name, value)| (name.to_owned(), value.to_owned()));
        assert_eq!(header_pairs(r#"{"a":"1","b":["2","3"],"c":null}"#), expected);
        assert_eq!(header_pairs("not JSON"), []);
    }
}
