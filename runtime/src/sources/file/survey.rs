//! The first pass over a file.

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use super::Input;
use crate::decode::RowDecoder;
use crate::support::text::hex;

#[derive(Clone, Serialize, Deserialize)]
pub struct Survey {
    /// For bronze.
    pub context: Option<String>,
    /// Of the events, so the same content is known in any encoding or compression.
    pub digest: String,
    /// Of all but the last event, which may be half written.
    stem_digest: String,
    pub events: u64,
    /// Why the file may hold data that is in none of its events, if so.
    #[serde(skip)]
    pub doubt: Option<&'static str>,
}

fn so_far(digest: &Context) -> String {
    hex(digest.clone().finish().as_ref())
}

impl Survey {
    /// Reads all of the file, so one that cannot be loaded is refused before any of it is taken.
    pub fn of(input: &Input, decoder: &RowDecoder, progress: &ProgressBar) -> Result<Self> {
        Ok(Self::beside(input, decoder, &[], progress)?.0)
    }

    /// Also says how many events at its start each `earlier` version of the file had too.
    pub fn beside(
        input: &Input,
        decoder: &RowDecoder,
        earlier: &[&Self],
        progress: &ProgressBar,
    ) -> Result<(Self, Vec<u64>)> {
        let (mut digest, mut stem, mut events, mut shared) =
            (Context::new(&SHA256), Context::new(&SHA256), 0, vec![0; earlier.len()]);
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
                for (it, shared) in earlier.iter().zip(&mut shared) {
                    let starts = [(it.events, &it.digest), (it.events.saturating_sub(1), &it.stem_digest)];
                    if starts.iter().any(|(length, known)| *length == events && **known == so_far(&digest)) {
                        *shared = events;
                    }
                }
            }
            Ok(())
        })?;
        ensure!(
            is_known || events == 0,
            "none of its fields matches a column of the stream ({}); in JSON, each event is an object on a line of its own, or an item of a top-level array",
            decoder.field_names().join(", ")
        );
        ensure!(
            !hints.is_cut_short,
            "it ends inside an array, so it was cut short; add the closing ] to load what is there"
        );
        let context = hints.context(Some(&input.path.file_name().unwrap_or_default().to_string_lossy()));
        let doubt = if hints.has_earlier_header {
            Some("it has two headers, and the rows under the first would be passed over")
        } else if events == 0 && hints.has_reading_in_header {
            Some("its only line would be taken for a header")
        } else {
            None
        };
        Ok((Self { context, digest: so_far(&digest), stem_digest: so_far(&stem), events, doubt }, shared))
    }
}
