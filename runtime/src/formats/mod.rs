//! Cuts the bytes of a file or an HTTP body into events, in bounded memory.
//!
//! Every event that leaves this module is JSON. A row of CSV or Parquet becomes a JSON object, and a JSON event keeps
//! its bytes. Bronze stores that JSON and `decode` reads it into columns, so no later stage knows of formats.
//!
//! # Adding a payload format
//!
//! 1. Write a module beside [`json`] and [`mod@csv`]. Its `read` gives each event to [`Chunker::push`] as a JSON
//!    object. It also shows the values to [`FileHints`], if they may hold dates such as `01/03/2026`.
//! 2. Add a variant to [`Format`], recognise it in [`Format::detect`], and call its `read` in [`Format::read`].
//! 3. Files and `edgehost load` then accept it. The HTTP source splits JSON by itself, so tell it to pass bodies of the
//!    new format here as it does CSV: see its call of [`Format::detect`].
//! 4. Tell `cli/init/sample.rs` how `edgehost init --from` should treat a sample of the new format.
//! 5. Describe the format in `docs/inputs.md`.
//!
//! A format that has to seek in its file cannot be a [`Format`]. It gets an entry of its own, as [`read_parquet`] has,
//! which `sources/file` calls. A binary format for single MQTT messages needs no code here: a decoder plugin reads it.

mod chunk;
mod csv;
mod hints;
mod json;
mod parquet;
#[cfg(test)]
mod tests;
mod text;

use std::io::Read;

use anyhow::{Result, bail};
use memchr::memmem;

use chunk::Chunker;
pub use chunk::{Chunk, ChunkConsumer};
pub use csv::is_reading;
pub use hints::FileHints;
pub use parquet::read as read_parquet;
pub use text::{detect_utf_16, text};

use crate::decode::RowDecoder;
use crate::model::json::split;
use crate::model::limits::KIB;

/// A format is recognised from this much of a text. So a CSV file's header must lie this near its start.
const HEAD_BYTES: usize = 256 * KIB;
const PARQUET_MAGIC: &[u8] = b"PAR1";
/// A zip archive starts with these bytes, and so does an `.xlsx` or `.ods` spreadsheet.
const ZIP_MAGIC: &[u8] = b"PK\x03\x04";
const XLS_MAGIC: &[u8] = b"\xd0\xcf\x11\xe0";

/// A format that can be read as a stream, from its start to its end.
pub enum Format {
    /// JSON objects, NDJSON, or one array of objects.
    Json,
    Csv(csv::Layout),
}

impl Format {
    /// Recognises the format of a text by its start.
    ///
    /// `says_csv` is whether a file name or a content type says that the text is CSV. It only settles a doubt.
    pub fn detect(text: &[u8], says_csv: bool, decoder: &RowDecoder) -> Result<Self> {
        let untrimmed_head = &text[..text.len().min(HEAD_BYTES)];
        let head = split::trim(untrimmed_head);
        if starts_like_json(head, says_csv) {
            return Ok(Self::Json);
        }
        if head.starts_with(PARQUET_MAGIC) {
            bail!("it is Parquet, which must be loaded as a file, and not gzipped");
        }
        if head.starts_with(ZIP_MAGIC) || head.starts_with(XLS_MAGIC) {
            bail!("it is a spreadsheet or a zip archive; save it as CSV, or unpack it");
        }

        // What is left is CSV, or NDJSON whose first line is broken.
        let may_be_ndjson = !says_csv && memmem::find(head, b"\n{").is_some();
        // A list in an event could pass for a header. So could any line, if the stream has no column to look for.
        if may_be_ndjson && (decoder.has_no_columns() || memmem::find(head, b"\n{\"").is_some()) {
            return Ok(Self::Json);
        }
        match csv::Layout::find(untrimmed_head, decoder) {
            Ok(layout) => Ok(Self::Csv(layout)),
            Err(_) if may_be_ndjson => Ok(Self::Json),
            Err(error) => Err(error),
        }
    }

    /// Reads a text from its start, and hands its events to `take`. Returns what the values show about how the text is
    /// written.
    pub fn read(&self, text: impl Read, take: ChunkConsumer<'_>) -> Result<FileHints> {
        let mut chunker = Chunker::new(take);
        let mut hints = FileHints::default();
        match self {
            Self::Json => json::read(text, &mut chunker, &mut hints)?,
            Self::Csv(layout) => csv::read(text, layout, &mut chunker, &mut hints)?,
        }
        chunker.flush()?;
        Ok(hints)
    }
}

/// An empty text counts as JSON, with no events.
fn starts_like_json(head: &[u8], says_csv: bool) -> bool {
    match head {
        [] => true,
        [b'[', rest @ ..] => matches!(rest.trim_ascii_start().first(), Some(b'{' | b']')),
        [b'{', rest @ ..] => !says_csv || rest.trim_ascii_start().starts_with(b"\""),
        _ => false,
    }
}

/// Recognises a text's format with [`Format::detect`], and reads it with [`Format::read`].
pub fn read_text(
    mut text: impl Read,
    says_csv: bool,
    decoder: &RowDecoder,
    take: ChunkConsumer<'_>,
) -> Result<FileHints> {
    let mut head = Vec::new();
    text.by_ref().take(HEAD_BYTES as u64).read_to_end(&mut head)?;
    let format = Format::detect(&head, says_csv, decoder)?;
    format.read(head.chain(text), take)
}
