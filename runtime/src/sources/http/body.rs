//! Reads request bodies within limits of size, time, and memory for all requests together.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{BodyDataStream, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, header};
use futures::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};

use super::Failure;
use crate::model::limits::{IN_FLIGHT_BYTES, REQUEST_BYTES};

const SILENCE: Duration = Duration::from_secs(15);
const WHOLE_BODY: Duration = Duration::from_secs(300);

/// The memory that bodies share.
pub struct Bodies {
    bytes: Arc<Semaphore>,
    /// For unpacking, which can take [`REQUEST_BYTES`] whatever was sent.
    pub workers: Arc<Semaphore>,
}

impl Default for Bodies {
    fn default() -> Self {
        Self { bytes: Semaphore::new(IN_FLIGHT_BYTES).into(), workers: Semaphore::new(2).into() }
    }
}

pub struct Incoming {
    pub headers: HeaderMap,
    announced_bytes: usize,
    data: BodyDataStream,
    started: bool,
}

fn too_large() -> Failure {
    Failure(StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than the limit of 16 MiB; send it in parts".into())
}

fn busy() -> Failure {
    Failure(StatusCode::SERVICE_UNAVAILABLE, "requests of 32 MiB, which is the limit, are already being read".into())
}

impl Incoming {
    pub fn new(request: Request) -> Self {
        let (head, body) = request.into_parts();
        let announced_bytes = body.size_hint().lower().try_into().unwrap_or(usize::MAX);
        Self { headers: head.headers, announced_bytes, data: body.into_data_stream(), started: false }
    }

    /// The body as it was sent, and its share of the memory.
    pub async fn read(&mut self, bodies: &Bodies) -> Result<(Vec<u8>, OwnedSemaphorePermit), Failure> {
        if self.announced_bytes > REQUEST_BYTES {
            return Err(too_large());
        }
        let share = timeout(SILENCE, bodies.bytes.clone().acquire_many_owned(self.announced_bytes as u32)).await;
        let mut share = share.ok().and_then(Result::ok).ok_or_else(busy)?;
        let (mut body, deadline) = (Vec::with_capacity(self.announced_bytes), Instant::now() + WHOLE_BODY);
        let slow = |_| {
            Failure(
                StatusCode::REQUEST_TIMEOUT,
                format!("the body must come within {WHOLE_BODY:?}, with no pause of {SILENCE:?}"),
            )
        };
        self.started = true;
        while let Some(chunk) =
            timeout_at(deadline.min(Instant::now() + SILENCE), self.data.next()).await.map_err(slow)?
        {
            body.extend_from_slice(
                &chunk.map_err(|why| Failure(StatusCode::BAD_REQUEST, format!("the body was cut short: {why}")))?,
            );
            if body.len() > REQUEST_BYTES {
                return Err(too_large());
            }
            // Waiting for more while holding some could deadlock.
            if let Some(more @ 1..) = body.len().checked_sub(share.num_permits()) {
                share.merge(bodies.bytes.clone().try_acquire_many_owned(more as u32).map_err(|_| busy())?);
            }
        }
        Ok((body, share))
    }

    /// Lets a refused sender finish, for a moment. Many would otherwise see a reset, not the answer.
    pub async fn discard(mut self) {
        if self.started || !self.headers.contains_key(header::EXPECT) {
            _ = timeout(Duration::from_secs(2), async { while let Some(Ok(_)) = self.data.next().await {} }).await;
        }
    }
}

pub fn gunzip(packed: &[u8]) -> Result<Vec<u8>, Failure> {
    let mut body = Vec::new();
    let read = flate2::bufread::MultiGzDecoder::new(packed).take(REQUEST_BYTES as u64 + 1).read_to_end(&mut body);
    read.map_err(|why| Failure(StatusCode::BAD_REQUEST, format!("the body is not valid gzip: {why}")))?;
    if body.len() > REQUEST_BYTES { Err(too_large()) } else { Ok(body) }
}
