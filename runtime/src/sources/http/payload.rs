//! From a request's body to events: it is unpacked, read as CSV or split as JSON, and checked against the limits.

use std::io::Read;
use std::sync::Arc;

use axum::http::{HeaderMap, HeaderName, header};
use flate2::bufread::MultiGzDecoder;

use super::{HttpError, body};
use crate::config::CoreConfig;
use crate::decode::RowDecoder;
use crate::formats::{self, Chunk, Format};
use crate::journal::Entry;
use crate::model::bronze::Envelope;
use crate::model::json::split;
use crate::model::limits::{KIB, MAX_EVENT_BYTES, MAX_REQUEST_BYTES, MIB};
use crate::support::describe;

/// A larger body is unpacked off the threads that serve connections.
const MAX_INLINE_BYTES: usize = 32 * KIB;
/// The limit for a CSV body once it is JSON, in which each row repeats the header.
const MAX_CSV_AS_JSON_BYTES: usize = 64 * MIB;

const CSV_CONTENT_TYPES: [&str; 3] = ["text/csv", "application/csv", "text/tab-separated-values"];
const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
const PARQUET_MAGIC: &[u8] = b"PAR1";

/// Reads the body of one request, in the way that its headers and its stream call for.
pub struct PayloadReader {
    /// The config in force when the request came.
    config: Arc<CoreConfig>,
    stream: String,
    /// Whether the stream has a decoder, so that the body is one event.
    is_opaque: bool,
    says_csv: bool,
    says_gzip: bool,
}

/// The rows of a CSV body, each as a JSON object.
struct CsvRows {
    events: Chunk,
    /// The `context` that bronze stores with each row.
    context: Option<String>,
}

/// A header's value in lower case. It is empty if the header is absent.
fn lowercase_header(headers: &HeaderMap, name: HeaderName) -> String {
    match headers.get(name) {
        Some(value) => String::from_utf8_lossy(value.as_bytes()).to_lowercase(),
        None => String::new(),
    }
}

impl PayloadReader {
    pub fn new(
        config: Arc<CoreConfig>,
        stream: String,
        is_opaque: bool,
        headers: &HeaderMap,
    ) -> Result<Self, HttpError> {
        let content_type = lowercase_header(headers, header::CONTENT_TYPE);
        if !is_opaque && content_type.starts_with("multipart/") {
            let why = "the body must be the JSON, NDJSON or CSV itself, as curl's --data-binary @FILE sends it";
            return Err(HttpError::bad_request(why));
        }
        let says_csv = CSV_CONTENT_TYPES.iter().any(|csv| content_type.starts_with(csv));
        let says_gzip = match lowercase_header(headers, header::CONTENT_ENCODING).as_str() {
            "" | "identity" => false,
            "gzip" | "x-gzip" => true,
            other => return Err(HttpError::bad_request(format!("Content-Encoding may be gzip, not {other:?}"))),
        };
        Ok(Self { config, stream, is_opaque, says_csv, says_gzip })
    }

    /// Whether a body takes so little work that the thread which serves the connection may read it.
    pub fn is_quick_to_read(&self, body: &[u8]) -> bool {
        let looks_like_json = body.starts_with(b"{") || body.starts_with(b"[{");
        body.len() <= MAX_INLINE_BYTES && !self.says_gzip && (self.is_opaque || looks_like_json)
    }

    /// Undoes gzip, and turns UTF-16 into UTF-8. A body for a decoder is changed only as its headers say.
    pub fn unpack(&self, mut body: Vec<u8>) -> Result<Vec<u8>, HttpError> {
        if self.says_gzip || (!self.is_opaque && body.starts_with(GZIP_MAGIC)) {
            body = gunzip(&body)?;
        }
        if !self.is_opaque
            && let Some(encoding) = formats::detect_utf_16(&body)
        {
            let (text, _encoding, _has_errors) = encoding.decode(&body);
            body = text.into_owned().into_bytes();
        }
        let content = if self.is_opaque { &body[..] } else { split::trim(&body) };
        if content.is_empty() {
            return Err(HttpError::bad_request("the body is empty"));
        }
        Ok(body)
    }

    /// Adds the events of an unpacked body to `entry`. After a failure, the entry must not be used.
    pub fn push_events(&self, body: &[u8], entry: &mut Entry) -> Result<(), HttpError> {
        if self.is_opaque {
            return self.push(entry, None, body.len(), std::iter::once(body));
        }
        match self.read_csv(body)? {
            Some(CsvRows { events, context }) => self.push(entry, context.as_deref(), events.0.len(), events.events()),
            None => self.push(entry, None, body.len(), split::events(body)),
        }
    }

    fn push<'a>(
        &self,
        entry: &mut Entry,
        context: Option<&str>,
        size_hint_bytes: usize,
        events: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), HttpError> {
        let mut largest_bytes = 0;
        let measured = events.inspect(|event| largest_bytes = event.len().max(largest_bytes));
        entry.push(&self.stream, Envelope { context, ..Envelope::default() }, size_hint_bytes, measured);
        if largest_bytes > MAX_EVENT_BYTES {
            let why = format!("an event has {largest_bytes} bytes, more than the limit of 1 MiB");
            return Err(HttpError::too_large(why));
        }
        Ok(())
    }

    /// Returns the rows if the body is CSV. Unless its `Content-Type` says CSV, it must have the stream's columns
    /// in its header. Any other body is taken for JSON, and is kept even if it is broken.
    fn read_csv(&self, body: &[u8]) -> Result<Option<CsvRows>, HttpError> {
        if body.starts_with(b"{\"") || body.starts_with(b"[{") {
            return Ok(None);
        }
        let decoder = RowDecoder::new(&self.config.streams[&self.stream]);
        let format = match Format::detect(body, self.says_csv, &decoder) {
            Ok(format @ Format::Csv(_)) if self.says_csv || !decoder.has_no_columns() => format,
            Err(error) if self.says_csv || body.starts_with(PARQUET_MAGIC) => return Err(unreadable(&error)),
            Ok(_) | Err(_) => return Ok(None),
        };
        let mut events = Chunk::default();
        let read = format.read(body, &mut |chunk| {
            events.0.extend_from_slice(&chunk.0);
            // This error only stops the reading. The check below gives the answer.
            anyhow::ensure!(events.0.len() <= MAX_CSV_AS_JSON_BYTES);
            Ok(())
        });
        if events.0.len() > MAX_CSV_AS_JSON_BYTES {
            let why = "as JSON objects, the rows are larger than the limit of 64 MiB; send them in parts";
            return Err(HttpError::too_large(why));
        }
        let hints = read.map_err(|error| unreadable(&error))?;
        if events.0.is_empty() && !self.says_csv {
            return Ok(None);
        }
        Ok(Some(CsvRows { events, context: hints.context(None) }))
    }
}

fn unreadable(error: &anyhow::Error) -> HttpError {
    HttpError::bad_request(format!("the body is refused: {}", describe(error)))
}

/// Unpacks no more than the limit for a body, and one byte to show that the limit was passed.
fn gunzip(packed: &[u8]) -> Result<Vec<u8>, HttpError> {
    let mut unpacked = Vec::new();
    let read = MultiGzDecoder::new(packed).take(MAX_REQUEST_BYTES as u64 + 1).read_to_end(&mut unpacked);
    read.map_err(|why| HttpError::bad_request(format!("the body is not valid gzip: {why}")))?;
    if unpacked.len() > MAX_REQUEST_BYTES {
        return Err(body::too_large());
    }
    Ok(unpacked)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use axum::http::StatusCode;
    use flate2::Compression;
    use flate2::write::GzEncoder;

    use super::*;
    use crate::sources::testing::config_with_streams;
    use crate::support::clock::ManualClock;

    fn reader_with(is_opaque: bool, name: HeaderName, value: &str) -> Result<PayloadReader, HttpError> {
        let config = config_with_streams("s.columns = { id = 'string', n = 'long' }");
        let headers = HeaderMap::from_iter([(name, value.parse().unwrap())]);
        PayloadReader::new(Arc::new(config), "s".into(), is_opaque, &headers)
    }

    fn reader_of(content_type: &str) -> PayloadReader {
        reader_with(false, header::CONTENT_TYPE, content_type).unwrap()
    }

    fn opaque_reader() -> PayloadReader {
        reader_with(true, header::CONTENT_TYPE, "multipart/form-data").unwrap()
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    fn count_events(reader: &PayloadReader, body: &[u8]) -> Result<u64, HttpError> {
        let mut entry = Entry::new(&"http".into(), &ManualClock::new(0).clock());
        reader.push_events(body, &mut entry)?;
        Ok(entry.events())
    }

    #[test]
    fn a_form_upload_or_an_unknown_encoding_is_refused() {
        let HttpError(status, why) = reader_with(false, header::CONTENT_TYPE, "Multipart/form-data").err().unwrap();
        assert_eq!(status, StatusCode::BAD_REQUEST);
        assert!(why.contains("--data-binary"), "{why}");
        let expected = HttpError::bad_request("Content-Encoding may be gzip, not \"br\"");
        assert_eq!(reader_with(false, header::CONTENT_ENCODING, "BR").err(), Some(expected));
    }

    #[test]
    fn gzip_and_utf_16_are_recognised_unless_the_stream_has_a_decoder() {
        let utf_16 = b"\xff\xfe{\0}\0";
        for body in [gzip(b"{}"), utf_16.to_vec(), gzip(utf_16)] {
            assert_eq!(reader_of("application/json").unpack(body.clone()).unwrap(), b"{}");
            assert_eq!(opaque_reader().unpack(body.clone()).unwrap(), body);
        }
        let says_gzip = reader_with(true, header::CONTENT_ENCODING, "x-gzip").unwrap();
        assert_eq!(says_gzip.unpack(gzip(b"\x01\x02")).unwrap(), [1, 2]);
    }

    #[test]
    fn gzip_must_be_valid_and_unpack_within_the_limit() {
        let HttpError(status, why) = gunzip(b"this is plain text").unwrap_err();
        assert_eq!(status, StatusCode::BAD_REQUEST);
        assert!(why.starts_with("the body is not valid gzip: "), "{why}");

        let mut packed = gzip(&vec![b' '; MIB]).repeat(MAX_REQUEST_BYTES / MIB);
        assert_eq!(gunzip(&packed).unwrap().len(), MAX_REQUEST_BYTES);
        packed.extend(gzip(b" "));
        assert_eq!(gunzip(&packed).err(), Some(body::too_large()));
    }

    #[test]
    fn blank_space_is_an_event_only_for_a_decoder() {
        let empty = Err(HttpError::bad_request("the body is empty"));
        assert_eq!(reader_of("application/json").unpack(b" \n".into()), empty);
        assert_eq!(opaque_reader().unpack(Vec::new()), empty);
        assert_eq!(opaque_reader().unpack(b" \n".into()).unwrap(), b" \n");
    }

    #[test]
    fn json_is_split_into_events_unless_the_stream_has_a_decoder() {
        let reader = reader_of("application/json");
        assert_eq!(count_events(&reader, br#"{"n":1}"#), Ok(1));
        assert_eq!(count_events(&reader, br#"[{"n":1},{"n":2},{"n":3}]"#), Ok(3));
        assert_eq!(count_events(&reader, b"{\"n\":1}\n{\"n\":2}\n"), Ok(2));
        assert_eq!(count_events(&opaque_reader(), b"{\"n\":1}\n{\"n\":2}\n"), Ok(1));
    }

    #[test]
    fn csv_is_known_by_its_content_type_or_by_the_streams_columns() {
        let rows = |content_type, body: &[u8]| {
            let rows = reader_of(content_type).read_csv(body).unwrap()?;
            Some(rows.events.events().count())
        };
        assert_eq!(rows("text/plain", b"id,n\na,1\nb,2\n"), Some(2));
        assert_eq!(rows("text/plain", b"not json at all"), None);
        assert_eq!(rows("text/plain", b"id,n\n"), None);
        assert_eq!(rows("text/csv; charset=utf-8", b"id,n\n"), Some(0));
        assert_eq!(rows("text/csv", br#"{"n":1}"#), None);
    }

    #[test]
    fn one_event_over_the_limit_fails_the_request() {
        assert_eq!(count_events(&opaque_reader(), &vec![0; MAX_EVENT_BYTES]), Ok(1));
        let expected = HttpError::too_large("an event has 1048577 bytes, more than the limit of 1 MiB");
        assert_eq!(count_events(&opaque_reader(), &vec![0; MAX_EVENT_BYTES + 1]), Err(expected));
    }

    #[test]
    fn only_a_small_plain_body_is_read_on_the_connections_thread() {
        let reader = reader_of("application/json");
        assert!(reader.is_quick_to_read(b"{}"));
        assert!(!reader.is_quick_to_read(b"id,n\na,1\n"));
        assert!(!reader.is_quick_to_read(&vec![b'{'; MAX_INLINE_BYTES + 1]));
        assert!(!reader_with(true, header::CONTENT_ENCODING, "gzip").unwrap().is_quick_to_read(b"{}"));
    }
}
