//! The HTTP listener. It serves ingest, the health checks, and the pages that it is given.
//!
//! A request with events passes the [`guard`] and is handled by [`ingest`], for which [`body`] reads the bytes and
//! [`payload`] turns them into events.

mod body;
mod config;
mod error;
mod guard;
mod ingest;
mod payload;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::middleware;
use axum::routing::{get, post};
use futures::FutureExt;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

pub use config::HttpConfig;
pub use error::HttpError;

use super::{Intake, Source, simulate};
use crate::clients::listener::Connection;
use crate::model::limits::{KIB, MAX_IN_FLIGHT_BYTES};
use crate::support::health::Health;
use crate::support::text::shell_quote;

/// A connection that sends no request for this long is closed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// The limit for a connection's buffer, and so for a request's headers.
const MAX_BUFFER_BYTES: usize = 128 * KIB;
/// How many large or packed bodies are unpacked at once. Each can grow to the limit for a body, whatever was sent.
const MAX_UNPACKERS: usize = 2;

/// What the listener serves besides ingest and health.
pub struct Pages {
    /// The routes that need the token, if the listener has one.
    pub guarded: Router,
    /// The front page. Without the token it is still sent, with the status 401, so that it can ask for the token.
    pub front: Router,
    /// The routes that anyone may get.
    pub public: Router,
}

/// What the handlers of all requests share.
struct Server {
    config: HttpConfig,
    intake: Intake,
    health: Health,
    source_name: Arc<str>,
    /// The memory for the bodies of all requests. One permit stands for one byte.
    body_memory: Arc<Semaphore>,
    /// One permit lets a blocking thread unpack one body.
    unpackers: Arc<Semaphore>,
}

impl HttpConfig {
    /// Binds the listener. It accepts connections once the source's task runs.
    pub fn open(&self, intake: &Intake, pages: Pages) -> Result<Source> {
        let listener = self.endpoint.bind("http")?;
        let scheme = if self.endpoint.tls.is_some() { "https" } else { "http" };
        let local_url = format!("{scheme}://{}", listener.local_address());
        let notes = vec![
            format!("http: listening on {scheme}://{}", listener.address),
            format!("console: open {local_url}/ in a browser"),
        ];
        let example = self.example_command(intake, &local_url);

        let health = intake.monitor.part("http");
        let server = Arc::new(Server {
            config: self.clone(),
            intake: intake.clone(),
            health: health.clone(),
            source_name: "http".into(),
            body_memory: Semaphore::new(MAX_IN_FLIGHT_BYTES).into(),
            unpackers: Semaphore::new(MAX_UNPACKERS).into(),
        });
        let router = router(server, pages);
        let stop = intake.stop.clone();
        let handler = move |connection, _peer| serve_connection(connection, router.clone(), stop.clone());
        let serving = listener.serve(intake.stop.clone(), health, intake.clock.clone(), handler);
        Ok(Source { example, ..Source::new(notes, serving.map(Ok)) })
    }

    /// A `curl` command that sends an event to the first stream that has an example.
    fn example_command(&self, intake: &Intake, url: &str) -> Option<String> {
        let token = if self.token.reveal().is_some() { " -H \"Authorization: Bearer $TOKEN\"" } else { "" };
        intake.config.streams.keys().find_map(|stream| {
            let event = simulate::example(&intake.config, stream, &intake.clock)?;
            Some(format!("curl {url}/v1/streams/{stream}{token} -d {}", shell_quote(&event)))
        })
    }
}

/// Serves requests until the peer leaves. After `stop`, it finishes the request that is under way.
async fn serve_connection(connection: Connection, router: Router, stop: CancellationToken) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(MAX_BUFFER_BYTES);
    let service = TowerToHyperService::new(router);
    let mut serving = std::pin::pin!(http.serve_connection(TokioIo::new(connection), service));
    let is_stopping = stop.run_until_cancelled(serving.as_mut()).await.is_none();
    if is_stopping {
        serving.as_mut().graceful_shutdown();
        _ = serving.await;
    }
}

fn router(server: Arc<Server>, pages: Pages) -> Router {
    const ROUTES: &str = "there are POST /v1/streams/STREAM, and GET /, /v1/status, /metrics, /healthz and /readyz";
    let front_page = pages.front.route_layer(middleware::from_fn_with_state(server.clone(), guard::guard_front_page));
    Router::new()
        .route("/v1/streams/{stream}", post(ingest::post))
        .merge(pages.guarded.with_state(()))
        // The guard covers only the routes above it.
        .route_layer(middleware::from_fn_with_state(server.clone(), guard::guard))
        .merge(front_page.with_state(()))
        .merge(pages.public.with_state(()))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .method_not_allowed_fallback(async || {
            HttpError(StatusCode::METHOD_NOT_ALLOWED, format!("wrong method; {ROUTES}"))
        })
        .fallback(async || HttpError(StatusCode::NOT_FOUND, format!("no such route; {ROUTES}")))
        .with_state(server)
}

async fn ready(State(server): State<Arc<Server>>) -> Result<&'static str, HttpError> {
    server.intake.journal.check_ready()?;
    Ok("ready\n")
}
