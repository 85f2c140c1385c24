//! Reads request bodies within limits of size, time, and memory for all requests together.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{BodyDataStream, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, header};
use bytes::Bytes;
use futures::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::HttpError;
use crate::model::limits::MAX_REQUEST_BYTES;
use crate::support::clock::Clock;

/// The longest wait for the next piece of a body, and for the memory to hold it.
const STALL_TIMEOUT: Duration = Duration::from_secs(15);
const WHOLE_BODY_TIMEOUT: Duration = Duration::from_secs(300);
/// How long the sender of a refused request may go on sending.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(2);

/// A request whose headers have been read, and whose body may still be on its way.
pub struct Incoming {
    pub headers: HeaderMap,
    /// The `Content-Length`, or 0 if the request has none.
    announced_bytes: usize,
    data: BodyDataStream,
    has_begun_reading: bool,
}

/// A whole body, as it was sent.
pub struct BufferedBody {
    pub bytes: Vec<u8>,
    /// The body's part of the memory that all requests share.
    pub memory_permit: OwnedSemaphorePermit,
}

pub fn too_large() -> HttpError {
    HttpError::too_large("the body is larger than the limit of 16 MiB; send it in parts")
}

fn out_of_memory() -> HttpError {
    HttpError(StatusCode::SERVICE_UNAVAILABLE, "requests of 32 MiB, which is the limit, are already being read".into())
}

fn too_slow() -> HttpError {
    let why = format!("the body must come within {WHOLE_BODY_TIMEOUT:?}, with no pause of {STALL_TIMEOUT:?}");
    HttpError(StatusCode::REQUEST_TIMEOUT, why)
}

impl Incoming {
    pub fn new(request: Request) -> Self {
        let (head, body) = request.into_parts();
        let announced_bytes = body.size_hint().lower().try_into().unwrap_or(usize::MAX);
        Self { headers: head.headers, announced_bytes, data: body.into_data_stream(), has_begun_reading: false }
    }

    /// Reads the whole body. Each of its bytes takes one permit of `shared_memory`.
    pub async fn read(&mut self, shared_memory: &Arc<Semaphore>, clock: &Clock) -> Result<BufferedBody, HttpError> {
        if self.announced_bytes > MAX_REQUEST_BYTES {
            return Err(too_large());
        }
        let reserve = shared_memory.clone().acquire_many_owned(self.announced_bytes as u32);
        let Ok(Ok(mut memory_permit)) = timeout(STALL_TIMEOUT, reserve).await else { return Err(out_of_memory()) };

        let mut bytes = Vec::with_capacity(self.announced_bytes);
        let deadline = clock.instant() + WHOLE_BODY_TIMEOUT;
        self.has_begun_reading = true;
        while let Some(chunk) = self.next_chunk(deadline, clock).await? {
            bytes.extend_from_slice(&chunk);
            if bytes.len() > MAX_REQUEST_BYTES {
                return Err(too_large());
            }
            let unreserved_bytes = bytes.len().saturating_sub(memory_permit.num_permits());
            if unreserved_bytes > 0 {
                // Waiting for more while holding some could deadlock.
                let more = shared_memory.clone().try_acquire_many_owned(unreserved_bytes as u32);
                memory_permit.merge(more.map_err(|_| out_of_memory())?);
            }
        }
        Ok(BufferedBody { bytes, memory_permit })
    }

    /// Returns `None` at the end of the body.
    async fn next_chunk(&mut self, deadline: Instant, clock: &Clock) -> Result<Option<Bytes>, HttpError> {
        let time_left = deadline.saturating_duration_since(clock.instant());
        let chunk = timeout(time_left.min(STALL_TIMEOUT), self.data.next()).await.map_err(|_| too_slow())?;
        chunk.transpose().map_err(|why| HttpError::bad_request(format!("the body was cut short: {why}")))
    }

    /// Lets a refused sender finish, for a moment. Many would otherwise see a reset, not the answer.
    pub async fn discard(mut self) {
        // A sender with `Expect: 100-continue` sends no body until the first read asks for it.
        let is_sending = self.has_begun_reading || !self.headers.contains_key(header::EXPECT);
        if is_sending {
            let drain = async { while let Some(Ok(_)) = self.data.next().await {} };
            _ = timeout(DISCARD_TIMEOUT, drain).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io;
    use std::task::Poll;

    use axum::body::Body;
    use futures::stream;

    use super::*;
    use crate::model::limits::MAX_IN_FLIGHT_BYTES;
    use crate::support::clock::ManualClock;

    fn memory(size_bytes: usize) -> Arc<Semaphore> {
        Arc::new(Semaphore::new(size_bytes))
    }

    /// A body that announces no length.
    fn chunked(chunks: &[&str]) -> Body {
        let chunks: Vec<io::Result<String>> = chunks.iter().map(|chunk| Ok(chunk.to_string())).collect();
        Body::from_stream(stream::iter(chunks))
    }

    async fn read(body: Body, memory: &Arc<Semaphore>) -> Result<BufferedBody, HttpError> {
        Incoming::new(Request::new(body)).read(memory, &ManualClock::new(0).clock()).await
    }

    #[tokio::test]
    async fn a_body_holds_its_size_of_the_shared_memory() {
        let memory = memory(100);
        for body in [Body::from("0123456789"), chunked(&["0123", "456789"])] {
            let buffered = read(body, &memory).await.unwrap();
            assert_eq!(buffered.bytes, b"0123456789");
            assert_eq!(memory.available_permits(), 90);
        }
        assert_eq!(memory.available_permits(), 100);
    }

    #[tokio::test]
    async fn a_body_that_outgrows_the_shared_memory_fails_and_gives_its_part_back() {
        let memory = memory(8);
        assert_eq!(read(chunked(&["0123", "456789"]), &memory).await.err(), Some(out_of_memory()));
        assert_eq!(memory.available_permits(), 8);
    }

    #[tokio::test]
    async fn the_size_limit_holds_whether_or_not_the_size_is_announced() {
        let memory = memory(MAX_IN_FLIGHT_BYTES);
        let largest = "x".repeat(MAX_REQUEST_BYTES);
        assert!(read(Body::from(largest.clone()), &memory).await.is_ok());
        assert_eq!(read(chunked(&[&largest, "x"]), &memory).await.err(), Some(too_large()));
        assert_eq!(read(Body::from(largest + "x"), &memory).await.err(), Some(too_large()));
    }

    #[tokio::test]
    async fn a_broken_connection_is_a_bad_request() {
        let body = Body::from_stream(stream::iter([Ok("{"), Err(io::Error::other("reset"))]));
        let expected = HttpError::bad_request("the body was cut short: reset");
        assert_eq!(read(body, &memory(100)).await.err(), Some(expected));
    }

    #[tokio::test]
    async fn a_body_that_trickles_runs_out_of_time() {
        let time = ManualClock::new(0);
        let clock = time.clock();
        let trickle = stream::repeat_with(move || {
            time.advance(Duration::from_secs(10));
            io::Result::Ok("x")
        });
        let body = Body::from_stream(trickle.take(30).chain(stream::poll_fn(|_| Poll::Pending)));
        let started = Clock::system().instant();
        let failure = Incoming::new(Request::new(body)).read(&memory(100), &clock).await.err();
        let why = "the body must come within 300s, with no pause of 15s";
        assert_eq!(failure, Some(HttpError(StatusCode::REQUEST_TIMEOUT, why.into())));
        assert!(Clock::system().since(started) < STALL_TIMEOUT);
    }
}
