//! A decoder plugin: binary payloads in, JSON out.

use std::ops::Range;
use std::time::Duration;

use super::bindings::decoder::DecoderPlugin;
use super::bindings::decoder::exports::edgehost::plugin::decoder::Message;
use super::guard::Guard;
use super::sandbox::Sandbox;
use super::step::TEXT_BYTES;
use super::{Plugin, StepOwner};
use crate::model::bronze::Bronze;
use crate::support::text::clip;

/// For each message, its JSON or why it is rejected.
type Decoded = Vec<Result<String, String>>;

pub struct Decoder {
    pub plugin: Plugin,
    sandbox: Option<Sandbox<DecoderPlugin>>,
    guard: Guard,
}

fn start(plugin: &Plugin) -> Result<Sandbox<DecoderPlugin>, String> {
    let failed = |why| format!("failed to start: {why}");
    let mut sandbox = Sandbox::start(plugin, |store, instance| DecoderPlugin::new(store, instance)).map_err(failed)?;
    let answer = sandbox.call(plugin, plugin.start_limit(), |guest, store| {
        guest.edgehost_plugin_decoder().call_configure(store, &plugin.settings)
    });
    answer.map_err(failed)?.map_err(|why| clip(&why, TEXT_BYTES).into_owned())?;
    Ok(sandbox)
}

fn message(bronze: &Bronze, row: usize) -> Message {
    let envelope = bronze.envelope(row);
    let stored: serde_json::Map<_, _> =
        envelope.headers.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
    let headers = stored.iter().flat_map(|(name, value)| {
        let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        values.iter().filter_map(move |value| Some((name.clone(), value.as_str()?.to_owned())))
    });
    Message {
        topic: envelope.topic.unwrap_or_default().to_owned(),
        headers: headers.collect(),
        received_at: bronze.received_at.value(row),
        payload: bronze.payload.value(row).to_vec(),
    }
}

impl Decoder {
    /// An error can follow the decoder's name in a sentence.
    pub fn start(plugin: Plugin, owner: StepOwner<'_>) -> Result<Self, String> {
        let sandbox = start(&plugin).map_err(|why| owner.name_in_guest_error(&why))?;
        Ok(Self { sandbox: Some(sandbox), guard: Guard::new(&plugin), plugin })
    }

    pub fn decode(&mut self, bronze: &Bronze) -> Decoded {
        let Self { plugin, sandbox: slot, guard } = self;
        let pieces = guard.run(bronze.rows(), |range: Range<usize>, limit: Duration| {
            let mut sandbox = slot.take().map_or_else(|| start(plugin), Ok)?;
            let messages: Vec<Message> = range.map(|row| message(bronze, row)).collect();
            let decoded: Decoded = sandbox
                .call(plugin, limit, |guest, store| guest.edgehost_plugin_decoder().call_decode(store, &messages))?;
            if decoded.len() != messages.len() {
                return Err(format!("it returned {} results for {} messages", decoded.len(), messages.len()));
            }
            *slot = Some(sandbox);
            let size_bytes = decoded.iter().map(|(Ok(text) | Err(text))| text.len()).sum();
            Ok((decoded, size_bytes))
        });
        let rows =
            pieces.into_iter().flat_map(|(range, answer)| answer.unwrap_or_else(|why| vec![Err(why); range.len()]));
        rows.map(|row| row.map_err(|why| clip(&why, TEXT_BYTES).into_owned())).collect()
    }
}
