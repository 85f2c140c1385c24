//! `POST /v1/streams/{stream}`: all of a request is accepted, or none of it.
//!
//! A request with an `Idempotency-Key` is remembered for a day, in the same journal entry as its events. A retry of
//! it gets the same answer, and adds no event.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Request, State};
use axum::http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::body::{BufferedBody, Incoming};
use super::payload::PayloadReader;
use super::{HttpError, Server};
use crate::config::find_stream;
use crate::journal::{Entry, Namespace, StateKey, StateUpdate};
use crate::model::MICROS_PER_DAY;
use crate::support::clock::Clock;

/// What is remembered of a request under its idempotency key. The order of the fields is stored.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct RequestSummary {
    accepted_events: u64,
    /// The checksum of the unpacked body. It is 0 for a request with no idempotency key.
    body_crc: u32,
}

/// What a request's path and headers say.
struct RequestHead {
    payload: PayloadReader,
    idempotency_key: Option<StateKey>,
}

/// A request that is ready for the journal.
struct PreparedRequest {
    entry: Entry,
    summary: RequestSummary,
    idempotency_key: Option<StateKey>,
}

pub async fn post(
    State(server): State<Arc<Server>>,
    Path(stream): Path<String>,
    request: Request,
) -> Result<Json<Value>, HttpError> {
    let mut incoming = Incoming::new(request);
    match accept(&server, stream, &mut incoming).await {
        Ok(accepted_events) => Ok(Json(json!({"accepted": accepted_events}))),
        Err(failure) => {
            let HttpError(status, message) = &failure;
            server.health.fault("refused_requests", format_args!("answered {}: {message}", status.as_u16()));
            incoming.discard().await;
            Err(failure)
        }
    }
}

/// Returns how many events the request has, once they are durable.
async fn accept(server: &Server, stream: String, incoming: &mut Incoming) -> Result<u64, HttpError> {
    let clock = &server.intake.clock;
    let head = RequestHead::read(server, stream, &incoming.headers)?;
    // The permit is held until the events are durable, because they stay in memory that long.
    let BufferedBody { bytes, memory_permit: _memory_permit } = incoming.read(&server.body_memory, clock).await?;
    let request = if head.payload.is_quick_to_read(&bytes) {
        head.prepare(bytes, &server.source_name, clock)?
    } else {
        prepare_on_blocking_thread(server, head, bytes).await?
    };
    store(server, request).await
}

impl RequestHead {
    fn read(server: &Server, stream: String, headers: &HeaderMap) -> Result<Self, HttpError> {
        let stream_config =
            find_stream(&server.intake.config.streams, &stream).map_err(|why| HttpError(StatusCode::NOT_FOUND, why))?;
        let is_opaque = stream_config.decoder.is_some();
        let key_header = headers.get("idempotency-key").filter(|key| !key.is_empty());
        let idempotency_key =
            key_header.map(|key| Namespace::IdempotencyKeys.key(&[stream.as_bytes(), key.as_bytes()]));
        let payload = PayloadReader::new(server.intake.running_config(), stream, is_opaque, headers)?;
        Ok(Self { payload, idempotency_key })
    }

    fn prepare(&self, body: Vec<u8>, source_name: &Arc<str>, clock: &Clock) -> Result<PreparedRequest, HttpError> {
        let body = self.payload.unpack(body)?;
        let mut entry = Entry::new(source_name, clock);
        self.payload.push_events(&body, &mut entry)?;
        let mut summary = RequestSummary { accepted_events: entry.events(), body_crc: 0 };
        if let Some(key) = self.idempotency_key {
            summary.body_crc = crc32fast::hash(&body);
            entry.update_state(StateUpdate::set(key, &summary));
        }
        Ok(PreparedRequest { entry, summary, idempotency_key: self.idempotency_key })
    }
}

async fn prepare_on_blocking_thread(
    server: &Server,
    head: RequestHead,
    body: Vec<u8>,
) -> Result<PreparedRequest, HttpError> {
    let source_name = server.source_name.clone();
    let clock = server.intake.clock.clone();
    let permit = server.unpackers.clone().acquire_owned().await;
    let work = tokio::task::spawn_blocking(move || {
        // The work goes on if the sender leaves, so it holds the permit itself.
        let _permit = permit;
        head.prepare(body, &source_name, &clock)
    });
    work.await.map_err(|why| HttpError(StatusCode::INTERNAL_SERVER_ERROR, why.to_string()))?
}

/// Appends the request's entry, unless the request is a retry, and waits for the fsync.
async fn store(server: &Server, request: PreparedRequest) -> Result<u64, HttpError> {
    let PreparedRequest { entry, summary, idempotency_key } = request;
    let journal = &server.intake.journal;
    let clock = &server.intake.clock;
    // A lack of room is not returned yet. A retry needs no room, and must not be told that nothing was accepted.
    let room = journal.check_room(entry.size_bytes());
    let mut first_try: Option<RequestSummary> = None;
    let receipt = journal.append(|source_state| {
        if let Some(key) = idempotency_key {
            first_try = source_state.get_since(key, clock.now_micros() - MICROS_PER_DAY);
        }
        // An empty entry writes nothing, and its receipt tells when the first try is durable.
        if first_try.is_none() && room.is_ok() { entry } else { Entry::new(&server.source_name, clock) }
    });
    match first_try {
        None => room?,
        Some(first_try) if first_try.body_crc != summary.body_crc => {
            return Err(HttpError::bad_request("this Idempotency-Key was already used for another body"));
        }
        Some(_) => {
            server.health.count("repeated_requests", 1);
        }
    }
    receipt.durable().await?;
    Ok(summary.accepted_events)
}
