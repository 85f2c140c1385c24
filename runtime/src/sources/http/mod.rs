//! The HTTP listener: ingest, health, and the guard before these and the pages that it is given.

mod body;
mod config;
mod ingest;

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures::FutureExt;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use serde_json::json;

pub use config::HttpConfig;

use super::{Intake, Source, simulate};
use crate::clients::listener::Connection;
use crate::journal::AppendError;
use crate::support::health::Health;
use crate::support::text::shell_quote;

/// A connection that sends no request for this long is closed.
const IDLE_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(75);

/// What the listener serves besides ingest and health.
pub struct Pages {
    pub guarded: Router,
    /// Without the token it is still sent, with the status 401, so that it can ask for the token.
    pub front: Router,
    pub public: Router,
}

struct Server {
    config: HttpConfig,
    intake: Intake,
    health: Health,
    bodies: body::Bodies,
    source: Arc<str>,
}

/// An answer that accepts nothing.
pub struct Failure(pub StatusCode, pub String);

impl From<AppendError> for Failure {
    fn from(refusal: AppendError) -> Self {
        let status = if matches!(refusal, AppendError::NeverFits(_)) {
            StatusCode::PAYLOAD_TOO_LARGE
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        };
        Self(status, refusal.to_string())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = (self.0, Json(json!({"error": self.1}))).into_response();
        response.headers_mut().extend(match self.0 {
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, HeaderValue::from_static("1"))),
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
            _ => None,
        });
        response
    }
}

impl HttpConfig {
    pub fn open(&self, intake: &Intake, pages: Pages) -> Result<Source> {
        let listener = self.endpoint.bind("http")?;
        let scheme = if self.endpoint.tls.is_some() { "https" } else { "http" };
        let mut notes = vec![format!("http: listening on {scheme}://{}", listener.address)];
        notes.push(format!("console: open {scheme}://{}/ in a browser", listener.local_address()));
        let example = intake.config.streams.keys().find_map(|stream| {
            let event = shell_quote(&simulate::example(&intake.config, stream)?);
            let token = self.token.reveal().map_or("", |_| " -H \"Authorization: Bearer $TOKEN\"");
            Some(format!("curl {scheme}://{}/v1/streams/{stream}{token} -d {event}", listener.local_address()))
        });

        let health = intake.monitor.part("http");
        let server = Arc::new(Server {
            config: self.clone(),
            intake: intake.clone(),
            health: health.clone(),
            bodies: body::Bodies::default(),
            source: "http".into(),
        });
        let (router, stop) = (router(server, pages), intake.stop.clone());
        let serve = move |connection: Connection, _| {
            let (service, stop) = (TowerToHyperService::new(router.clone()), stop.clone());
            async move {
                let mut http = http1::Builder::new();
                http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(128 << 10);
                let mut serving = std::pin::pin!(http.serve_connection(TokioIo::new(connection), service));
                if stop.run_until_cancelled(serving.as_mut()).await.is_none() {
                    serving.as_mut().graceful_shutdown();
                    _ = serving.await;
                }
            }
        };
        let serving = listener.serve(intake.stop.clone(), health, serve);
        Ok(Source { example, ..Source::new(notes, serving.map(Ok)) })
    }

    fn admit(&self, headers: &HeaderMap) -> Result<(), Failure> {
        let text = |name| headers.get(name).and_then(|value: &HeaderValue| str::from_utf8(value.as_bytes()).ok());
        if self.token.reveal().is_some() {
            let offered = text(header::AUTHORIZATION)
                .and_then(|it| it.split_once(' '))
                .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
            return match offered {
                Some((_, token)) if self.token.matches(token.trim()) => Ok(()),
                Some(_) => Err(Failure(StatusCode::UNAUTHORIZED, "the token is wrong".into())),
                None => Err(Failure(
                    StatusCode::UNAUTHORIZED,
                    "send the gateway's token as `Authorization: Bearer TOKEN`".into(),
                )),
            };
        }
        // With no token, any web page in a browser could reach the gateway: directly, or through a
        // name of its own that it points at loopback.
        let host = text(header::HOST);
        let is_foreign_page =
            text(header::ORIGIN).is_some_and(|origin| origin.split_once("://").map(|(_, host)| host) != host);
        let is_own = |authority: Authority| {
            authority.host().eq_ignore_ascii_case("localhost")
                || authority.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        };
        let is_foreign_name =
            headers.contains_key(header::HOST) && !host.and_then(|it| it.parse().ok()).is_some_and(is_own);
        if is_foreign_page || (is_foreign_name && self.endpoint.address.ip().is_loopback()) {
            return Err(Failure(
                StatusCode::FORBIDDEN,
                "without http.token, requests from other sites or for other host names are refused".into(),
            ));
        }
        Ok(())
    }
}

fn router(server: Arc<Server>, pages: Pages) -> Router {
    const ROUTES: &str = "there are POST /v1/streams/STREAM, and GET /, /v1/status, /metrics, /healthz and /readyz";
    Router::new()
        .route("/v1/streams/{stream}", post(ingest::post))
        .merge(pages.guarded.with_state(()))
        .route_layer(middleware::from_fn_with_state(server.clone(), guard))
        .merge(pages.front.route_layer(middleware::from_fn_with_state(server.clone(), guard_front)).with_state(()))
        .merge(pages.public.with_state(()))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .method_not_allowed_fallback(async || {
            Failure(StatusCode::METHOD_NOT_ALLOWED, format!("wrong method; {ROUTES}"))
        })
        .fallback(async || Failure(StatusCode::NOT_FOUND, format!("no such route; {ROUTES}")))
        .with_state(server)
}

async fn guard(State(server): State<Arc<Server>>, request: Request, next: Next) -> Response {
    let Err(failure) = server.config.admit(request.headers()) else { return next.run(request).await };
    // The console finds out in this way that it must ask for the token.
    if request.headers().contains_key(header::AUTHORIZATION) || !request.uri().path().starts_with("/console/") {
        let kind = if failure.0 == StatusCode::UNAUTHORIZED { "refused_logins" } else { "refused_requests" };
        server.health.fault(kind, format_args!("refused a request: {}", failure.1));
    }
    body::Incoming::new(request).discard().await;
    failure.into_response()
}

async fn guard_front(State(server): State<Arc<Server>>, request: Request, next: Next) -> Response {
    match server.config.admit(request.headers()) {
        Err(Failure(status @ StatusCode::UNAUTHORIZED, _)) => {
            (status, [(header::WWW_AUTHENTICATE, "Bearer")], next.run(request).await).into_response()
        }
        _ => guard(State(server), request, next).await,
    }
}

async fn ready(State(server): State<Arc<Server>>) -> Result<&'static str, Failure> {
    server.intake.journal.check_ready()?;
    Ok("ready\n")
}
