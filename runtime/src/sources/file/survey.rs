//! The first pass over a file.

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use super::Input;
use crate::model::text::hex;
use crate::pipeline::decode::RowDecoder;

#[derive(Clone, Serialize, Deserialize)]
pub struct Survey {
    /// For bronze.
    pub context: Option<String>,
    /// Of the events, so the same content is known in any encoding or compression.
    pub digest: String,
    /// Of all but the last event, which may be half written.
    stem_digest: String,
    pub events: u64,
    /// How many events at its start an earlier version of the file had too.
    pub shared_events: u64,
}

fn so_far(digest: &Context) -> String {
    hex(digest.clone().finish().as_ref())
}

impl Survey {
    /// Reads all of the file, so one that cannot be loaded is refused before any of it is taken.
    pub fn of(input: &Input, decoder: &RowDecoder, earlier: Option<&Self>, progress: &ProgressBar) -> Result<Self> {
        let (mut digest, mut stem, mut events, mut shared_events) =
            (Context::new(&SHA256), Context::new(&SHA256), 0, 0);
        let mut is_known = false;
        let hints = input.read(decoder, progress, &mut |chunk| {
            let mut rest = chunk.events().peekable();
            while let Some(event) = rest.next() {
                if rest.peek().is_none() {
                    stem = digest.clone();
                }
                digest.update(event);
                digest.update(b"\n");
                events += 1;
                is_known = is_known || decoder.knows(event);
                let starts = earlier
                    .iter()
                    .flat_map(|it| [(it.events, &it.digest), (it.events.saturating_sub(1), &it.stem_digest)]);
                if starts.filter(|(length, _)| *length == events).any(|(_, known)| *known == so_far(&digest)) {
                    shared_events = events;
                }
            }
            Ok(())
        })?;
        ensure!(
            is_known || events == 0,
            "none of its fields matches a column of the stream ({}); in JSON, each event is an object on a line of its own, or an item of a top-level array",
            decoder.field_names().join(", ")
        );
        if hints.is_cut_short {
            tracing::warn!("{} ends inside an array: it may have been cut short", input.path.display());
        }
        let context = hints.context(Some(&input.path.file_name().unwrap_or_default().to_string_lossy()));
        Ok(Self { context, digest: so_far(&digest), stem_digest: so_far(&stem), events, shared_events })
    }
}
