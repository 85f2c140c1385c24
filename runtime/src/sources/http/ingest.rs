//! `POST /v1/streams/{stream}`: all of a request is accepted, or none of it.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::body::{self, Incoming};
use super::{Failure, Server};
use crate::config::{CoreConfig, find_stream};
use crate::decode::RowDecoder;
use crate::formats::{self, Format};
use crate::journal::{Entry, Namespace, StateKey, StateUpdate};
use crate::model::bronze::Envelope;
use crate::model::json::split;
use crate::model::limits::{EVENT_BYTES, KIB, MIB};
use crate::model::{MICROS_PER_DAY, now_micros};
use crate::support::clock::Clock;

/// A larger body is unpacked off the threads that serve connections.
const INLINE_BYTES: usize = 32 * KIB;
/// CSV grows as JSON, in which each row repeats the header.
const CSV_AS_JSON_BYTES: usize = 64 * MIB;

/// What is remembered under an idempotency key.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Answer {
    accepted: u64,
    body_crc: u32,
}

/// What the request's head says about its body.
struct Shape {
    config: Arc<CoreConfig>,
    clock: Clock,
    stream: String,
    says_csv: bool,
    /// The stream has a decoder, so the body is one event.
    is_opaque: bool,
    is_gzip: bool,
    key: Option<StateKey>,
}

fn bad(message: impl Into<String>) -> Failure {
    Failure(StatusCode::BAD_REQUEST, message.into())
}

pub async fn post(
    State(server): State<Arc<Server>>,
    Path(stream): Path<String>,
    request: Request,
) -> Result<Json<Value>, Failure> {
    let mut incoming = Incoming::new(request);
    match accept(&server, stream, &mut incoming).await {
        Ok(accepted) => Ok(Json(json!({"accepted": accepted}))),
        Err(failure) => {
            server.health.fault("refused_requests", format_args!("answered {}: {}", failure.0.as_u16(), failure.1));
            incoming.discard().await;
            Err(failure)
        }
    }
}

impl Shape {
    fn of(server: &Server, stream: String, headers: &HeaderMap) -> Result<Self, Failure> {
        let is_opaque = find_stream(&server.intake.config.streams, &stream)
            .map_err(|why| Failure(StatusCode::NOT_FOUND, why))?
            .decoder
            .is_some();
        let text = |name| {
            headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).to_lowercase()).unwrap_or_default()
        };
        let content_type = text(header::CONTENT_TYPE);
        if !is_opaque && content_type.starts_with("multipart/") {
            return Err(bad("the body must be the JSON, NDJSON or CSV itself, as curl's --data-binary @FILE sends it"));
        }
        let is_gzip = match text(header::CONTENT_ENCODING).as_str() {
            "" | "identity" => false,
            "gzip" | "x-gzip" => true,
            other => return Err(bad(format!("Content-Encoding may be gzip, not {other:?}"))),
        };
        let key = headers.get("idempotency-key").filter(|key| !key.is_empty());
        Ok(Self {
            key: key.map(|key| Namespace::IdempotencyKeys.key(&[stream.as_bytes(), key.as_bytes()])),
            config: server.intake.running_config(),
            clock: server.intake.clock.clone(),
            stream,
            says_csv: ["text/csv", "application/csv", "text/tab-separated-values"]
                .iter()
                .any(|it| content_type.starts_with(it)),
            is_opaque,
            is_gzip,
        })
    }

    /// The rows and their context, if the body is CSV. Unless it says so, it must have the stream's
    /// columns in its header; any other body is kept as broken JSON.
    fn csv_rows(&self, body: &[u8]) -> Result<Option<(formats::Chunk, Option<String>)>, Failure> {
        if self.is_opaque || body.starts_with(b"{\"") || body.starts_with(b"[{") {
            return Ok(None);
        }
        let (decoder, mut rows) = (RowDecoder::new(&self.config.streams[&self.stream]), formats::Chunk::default());
        let refused = |error| bad(format!("the body is refused: {}", crate::support::describe(&error)));
        let format = match Format::of(body, self.says_csv, &decoder) {
            Err(error) if self.says_csv || body.starts_with(b"PAR1") => return Err(refused(error)),
            Ok(format @ Format::Csv(_)) if self.says_csv || !decoder.has_no_columns() => format,
            _ => return Ok(None),
        };
        let hints = format.read(body, &mut |chunk| {
            rows.0.extend_from_slice(&chunk.0);
            anyhow::ensure!(rows.0.len() <= CSV_AS_JSON_BYTES);
            Ok(())
        });
        if rows.0.len() > CSV_AS_JSON_BYTES {
            let why = "as JSON objects, the rows are larger than the limit of 64 MiB; send them in parts";
            return Err(Failure(StatusCode::PAYLOAD_TOO_LARGE, why.into()));
        }
        let context = hints.map_err(refused)?.context(None);
        Ok((self.says_csv || !rows.0.is_empty()).then_some((rows, context)))
    }

    fn entry(&self, source: &Arc<str>, body: Vec<u8>) -> Result<(Entry, Answer), Failure> {
        let body = if self.is_gzip || (!self.is_opaque && body.starts_with(&[0x1f, 0x8b])) {
            body::gunzip(&body)?
        } else {
            body
        };
        let body = match crate::formats::utf_16(&body).filter(|_| !self.is_opaque) {
            Some(utf_16) => utf_16.decode(&body).0.into_owned().into_bytes(),
            None => body,
        };
        if body.is_empty() || (!self.is_opaque && split::trim(&body).is_empty()) {
            return Err(bad("the body is empty"));
        }
        let (mut entry, mut largest_bytes) = (Entry::new(source, &self.clock), 0);
        let (rows, context) = self.csv_rows(&body)?.map_or((None, None), |(rows, context)| (Some(rows), context));
        let events: &mut dyn Iterator<Item = &[u8]> = match &rows {
            Some(rows) => &mut rows.events(),
            None if self.is_opaque => &mut std::iter::once(&body[..]),
            None => &mut split::events(&body),
        };
        entry.push(
            &self.stream,
            Envelope { context: context.as_deref(), ..Envelope::default() },
            rows.as_ref().map_or(body.len(), |rows| rows.0.len()),
            events.inspect(|event| largest_bytes = event.len().max(largest_bytes)),
        );
        if largest_bytes > EVENT_BYTES {
            return Err(Failure(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("an event has {largest_bytes} bytes, more than the limit of 1 MiB"),
            ));
        }
        let answer = Answer { accepted: entry.events(), body_crc: self.key.map_or(0, |_| crc32fast::hash(&body)) };
        self.key.into_iter().for_each(|key| entry.update_state(StateUpdate::set(key, &answer)));
        Ok((entry, answer))
    }
}

async fn accept(server: &Server, stream: String, incoming: &mut Incoming) -> Result<u64, Failure> {
    let shape = Shape::of(server, stream, &incoming.headers)?;
    let (body, _share) = incoming.read(&server.bodies).await?;
    let (key, journal) = (shape.key, &server.intake.journal);
    let (entry, answer) = if body.len() <= INLINE_BYTES
        && !shape.is_gzip
        && (shape.is_opaque || body.starts_with(b"{") || body.starts_with(b"[{"))
    {
        shape.entry(&server.source, body)?
    } else {
        let (source, worker) = (server.source.clone(), server.bodies.workers.clone().acquire_owned().await);
        let made = tokio::task::spawn_blocking(move || (shape.entry(&source, body), worker)).await;
        made.map_err(|why| Failure(StatusCode::INTERNAL_SERVER_ERROR, why.to_string()))?.0?
    };

    // A retry needs no room, and must not be told that nothing was accepted.
    let room = journal.check_room(entry.size_bytes());
    let mut earlier: Option<Answer> = None;
    let receipt = journal.append(|memory| {
        earlier = key.and_then(|key| memory.get_since(key, now_micros() - MICROS_PER_DAY));
        if earlier.is_none() && room.is_ok() { entry } else { Entry::new(&server.source, &server.intake.clock) }
    });
    match earlier {
        None => room?,
        Some(earlier) if earlier.body_crc != answer.body_crc => {
            return Err(bad("this Idempotency-Key was already used for another body"));
        }
        Some(_) => _ = server.health.count("repeated_requests", 1),
    }
    receipt.durable().await?;
    Ok(answer.accepted)
}
