//! The first pass over a file. It counts the events and takes their digest, and journals nothing.

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use super::Input;
use crate::decode::RowDecoder;
use crate::formats::{Chunk, FileHints};
use crate::support::text::hex;

/// What a file holds. The order of the fields is stored, and their names go over the control socket.
#[derive(Clone, Serialize, Deserialize)]
pub struct Survey {
    /// The `context` that bronze stores with each of the file's events.
    pub context: Option<String>,
    /// The digest of the events. It is the same for the same content in any encoding or compression.
    pub digest: String,
    /// The digest of all but the last event, which may be half written.
    #[serde(rename = "stem_digest")]
    digest_without_last: String,
    pub events: u64,
    /// Why the file may hold data that is in none of its events, if so.
    #[serde(skip)]
    pub possible_data_loss: Option<&'static str>,
}

/// What is known of a file after some of its events have been read.
struct Scan<'a> {
    digest: Context,
    /// The digest as it was before the last event of the last chunk.
    digest_without_last: Context,
    events: u64,
    /// Whether an event had a field that is a column of the stream.
    has_known_field: bool,
    earlier_versions: &'a [&'a Survey],
    /// For each of `earlier_versions`, how many events at the start it has in common with this file.
    shared_events: Vec<u64>,
}

/// The digest of what has been added to `digest` so far.
fn hex_digest(digest: &Context) -> String {
    hex(digest.clone().finish().as_ref())
}

impl<'a> Scan<'a> {
    fn new(earlier_versions: &'a [&'a Survey]) -> Self {
        Self {
            digest: Context::new(&SHA256),
            digest_without_last: Context::new(&SHA256),
            events: 0,
            has_known_field: false,
            earlier_versions,
            shared_events: vec![0; earlier_versions.len()],
        }
    }

    fn add(&mut self, chunk: &Chunk, decoder: &RowDecoder) {
        let mut events = chunk.events().peekable();
        while let Some(event) = events.next() {
            if events.peek().is_none() {
                self.digest_without_last = self.digest.clone();
            }
            self.digest.update(event);
            self.digest.update(b"\n");
            self.events += 1;
            self.has_known_field = self.has_known_field || decoder.knows(event);
            for (earlier, shared_events) in self.earlier_versions.iter().zip(&mut self.shared_events) {
                if earlier.matches_start(self.events, &self.digest) {
                    *shared_events = self.events;
                }
            }
        }
    }
}

impl Survey {
    /// Reads all of the file, so one that cannot be loaded is refused before any of it is taken.
    pub fn of(input: &Input, decoder: &RowDecoder, progress: &ProgressBar) -> Result<Self> {
        let (survey, _shared_events) = Self::compared_with(input, decoder, &[], progress)?;
        Ok(survey)
    }

    /// As [`Self::of`]. It also returns, for each earlier version, how many events at the file's start that had too.
    pub fn compared_with(
        input: &Input,
        decoder: &RowDecoder,
        earlier_versions: &[&Self],
        progress: &ProgressBar,
    ) -> Result<(Self, Vec<u64>)> {
        let mut scan = Scan::new(earlier_versions);
        let hints = input.read(decoder, progress, &mut |chunk| {
            scan.add(chunk, decoder);
            Ok(())
        })?;
        ensure!(
            scan.has_known_field || scan.events == 0,
            "none of its fields matches a column of the stream ({}); in JSON, each event is an object on a line of its own, or an item of a top-level array",
            decoder.field_names().join(", ")
        );
        ensure!(
            !hints.is_cut_short,
            "it ends inside an array, so it was cut short; add the closing ] to load what is there"
        );
        let file_name = input.path.file_name().unwrap_or_default().to_string_lossy();
        let survey = Self {
            context: hints.context(Some(&file_name)),
            digest: hex_digest(&scan.digest),
            digest_without_last: hex_digest(&scan.digest_without_last),
            events: scan.events,
            possible_data_loss: possible_data_loss(&hints, scan.events),
        };
        Ok((survey, scan.shared_events))
    }

    /// Whether the first `events` of another file, which have this digest, are this file's events: all of them, or
    /// all but the last.
    fn matches_start(&self, events: u64, digest: &Context) -> bool {
        if events == self.events {
            self.digest == hex_digest(digest)
        } else if events + 1 == self.events {
            self.digest_without_last == hex_digest(digest)
        } else {
            false
        }
    }
}

fn possible_data_loss(hints: &FileHints, events: u64) -> Option<&'static str> {
    if hints.has_earlier_header {
        Some("it has two headers, and the rows under the first would be passed over")
    } else if events == 0 && hints.has_reading_in_header {
        Some("its only line would be taken for a header")
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sources::testing::config_with_streams;

    fn survey_with(content: &str, earlier_versions: &[&Survey]) -> Result<(Survey, Vec<u64>)> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a.json");
        std::fs::write(&path, content).unwrap();
        let decoder = RowDecoder::new(&config_with_streams("s.columns.n = 'long'").streams["s"]);
        Survey::compared_with(&Input::new(&path).unwrap(), &decoder, earlier_versions, &ProgressBar::hidden())
    }

    fn survey(content: &str) -> Result<Survey> {
        survey_with(content, &[]).map(|(survey, _shared_events)| survey)
    }

    #[test]
    fn the_same_events_have_the_same_digest_in_any_layout() {
        let lines = survey("{\"n\":1}\n{\"n\":2}\n").unwrap();
        assert_eq!(lines.events, 2);
        assert_eq!(lines.digest, survey("[{\"n\":1}, {\"n\":2}]").unwrap().digest);
        assert_ne!(lines.digest, survey("{\"n\":2}\n{\"n\":1}\n").unwrap().digest);
    }

    #[test]
    fn a_file_that_grew_shares_the_whole_events_of_its_earlier_versions() {
        let whole = survey("{\"n\":1}\n{\"n\":2}\n").unwrap();
        let half_written = survey("{\"n\":1}\n{\"n\":").unwrap();
        let other = survey("{\"n\":8}\n{\"n\":9}\n").unwrap();
        let (_, shared) = survey_with("{\"n\":1}\n{\"n\":2}\n{\"n\":3}\n", &[&whole, &half_written, &other]).unwrap();
        assert_eq!(shared, [2, 1, 0]);
    }

    #[test]
    fn a_file_of_another_stream_or_one_that_was_cut_short_is_refused() {
        let error = |content| survey(content).err().unwrap().to_string();
        assert!(error("{\"other\":1}\n").starts_with("none of its fields matches a column of the stream (n)"));
        assert!(error("[{\"n\":1},{\"n\":2},").starts_with("it ends inside an array"));
    }
}
