//! Loads a JSON or NDJSON file of any size, once: how far its content has got is journalled with
//! its events, so a load that was cut short resumes and one that is repeated adds nothing.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use futures::executor::block_on;
use serde::{Deserialize, Serialize};

use crate::journal::{Entry, Journal, Memo, Shelf};
use crate::json::{self, split::Splitter};
use crate::model::bronze::{CONTEXT_DATE_ORDER, CONTEXT_FILE, Envelope};
use crate::model::limits::{KIB, REQUEST_BYTES};
use crate::model::text::hex;
use crate::pipeline::decode::{DateOrder, RowDecoder};

const CHUNK_BYTES: usize = 1024 * KIB;
const CHANGED: &str = "it changed while it was being loaded";

/// What a first pass finds out about a file.
#[derive(Serialize, Deserialize)]
pub struct Survey {
    pub name: String,
    /// Of the events, so the same content is known in any encoding or compression.
    pub digest: String,
    pub events: u64,
    /// Of the text.
    pub size_bytes: u64,
    pub date_order: Option<String>,
}

/// A file's text as UTF-8, whether it is gzipped or UTF-16.
pub fn text<'a>(file: impl Read + 'a) -> io::Result<impl Read + 'a> {
    let mut file = BufReader::new(file);
    let is_gzip = file.fill_buf()?.starts_with(&[0x1f, 0x8b]);
    let plain: Box<dyn Read> =
        if is_gzip { Box::new(flate2::bufread::MultiGzDecoder::new(file)) } else { Box::new(file) };
    Ok(encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(plain))
}

/// Calls `take` with the events of each chunk of `text`, and returns its size. If it ends short of
/// `expected_bytes`, its last chunk is not taken: that may stop in the middle of an event.
fn for_each_chunk(
    mut text: impl Read,
    expected_bytes: Option<u64>,
    mut take: impl FnMut(&[&[u8]]) -> Result<()>,
) -> Result<u64> {
    let (mut buffer, mut splitter, mut events_before, mut size_bytes) = (Vec::new(), Splitter::default(), 0, 0);
    loop {
        let read = text.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut buffer)?;
        let complete = read < CHUNK_BYTES;
        size_bytes += read as u64;
        ensure!(!complete || expected_bytes.is_none_or(|expected| expected == size_bytes), CHANGED);
        let mut at = 0;
        let events: Vec<&[u8]> =
            std::iter::from_fn(|| splitter.next(&buffer, &mut at, complete)).map(|range| &buffer[range]).collect();
        events_before += events.len();
        take(&events)?;
        if complete {
            if splitter.in_array && expected_bytes.is_none() {
                tracing::warn!("the file ends inside an array: it may have been cut short");
            }
            return Ok(size_bytes);
        }
        buffer.drain(..at);
        ensure!(
            buffer.len() <= REQUEST_BYTES,
            "event {} is longer than the limit of 16 MiB; a file of many events is NDJSON, or one array",
            events_before + 1
        );
    }
}

impl Survey {
    /// Reads all of `text`, so a file that cannot be loaded is refused before any of it is taken.
    pub fn of(name: &str, text: impl Read, decoder: &RowDecoder) -> Result<Self> {
        let (mut digest, mut events, mut objects) = (ring::digest::Context::new(&ring::digest::SHA256), 0, 0);
        let (mut orders, mut is_known) = (Vec::new(), false);
        let size_bytes = for_each_chunk(text, None, |chunk| {
            for event in chunk {
                ensure!(
                    events > 0 || !event.starts_with(b"PAR1"),
                    "it is Parquet, and only JSON and NDJSON can be loaded"
                );
                digest.update(event);
                digest.update(b"\n");
                events += 1;
                is_known = is_known || decoder.knows(event);
                objects += u64::from(event.starts_with(b"{\"") || (event.starts_with(b"{") && event.ends_with(b"}")));
                let texts = memchr::memchr_iter(b'"', event)
                    .map(|at| &event[at + 1..])
                    .filter(|text| text.first().is_some_and(u8::is_ascii_digit));
                for order in texts.filter_map(DateOrder::shown_by) {
                    orders.extend((!orders.contains(&order)).then_some(order));
                }
            }
            Ok(())
        })?;
        if events > 0 && objects == 0 {
            bail!("it holds no JSON object, and only JSON and NDJSON can be loaded");
        }
        ensure!(
            is_known || events == 0,
            "none of its fields matches a column of the stream; each event is an object on a line of its own, or an item of a top-level array"
        );
        let date_order = if let [only] = orders[..] { Some(only.name().to_owned()) } else { None };
        Ok(Self { name: name.to_owned(), digest: hex(digest.finish().as_ref()), events, size_bytes, date_order })
    }

    pub fn context(&self) -> Option<String> {
        json::object_of_texts(
            [(CONTEXT_FILE, self.name.as_str())]
                .into_iter()
                .chain(self.date_order.as_deref().map(|it| (CONTEXT_DATE_ORDER, it))),
        )
    }
}

/// Journals the events of `text` that no earlier load has, and returns how many. With `again`, a
/// file that was loaded whole starts over. `wait` blocks until there is room for so many bytes.
pub fn load(
    journal: &Journal,
    stream: &str,
    survey: &Survey,
    again: bool,
    text: impl Read,
    wait: impl Fn(usize) -> Result<()>,
) -> Result<u64> {
    let (source, context): (Arc<str>, _) = ("load".into(), survey.context());
    let key = Shelf::Files.key(&[stream.as_bytes(), survey.digest.as_bytes()]);
    let mut recorded: u64 = journal.recall(key).unwrap_or(0);
    let first = if again && recorded == survey.events { 0 } else { recorded };
    let mut seen = 0;
    for_each_chunk(text, Some(survey.size_bytes), |chunk| {
        let new = &chunk[first.saturating_sub(seen).min(chunk.len() as u64) as usize..];
        seen += chunk.len() as u64;
        ensure!(seen <= survey.events, CHANGED);
        if new.is_empty() {
            return Ok(());
        }
        let mut entry = Entry::new(&source);
        entry.push(
            stream,
            Envelope { context: context.as_deref(), ..Envelope::default() },
            CHUNK_BYTES,
            new.iter().copied(),
        );
        entry.remember(Memo::set(key, &seen));
        wait(entry.size_bytes())?;
        let mut is_alone = false;
        let receipt = journal.append(|memory| {
            is_alone = memory.get(key).unwrap_or(0) == recorded;
            if is_alone { entry } else { Entry::new(&source) }
        });
        block_on(receipt.durable())?;
        ensure!(is_alone, "another load is taking the same content");
        recorded = seen;
        Ok(())
    })?;
    ensure!(seen == survey.events, CHANGED);
    Ok(seen - first)
}
