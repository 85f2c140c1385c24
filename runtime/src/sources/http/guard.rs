//! Decides which requests reach ingest and the guarded pages.
//!
//! With `http.token`, a request must carry that token. Without it, any web page in a browser could reach the
//! gateway: directly, or through a name of its own that it points at loopback. Such requests are refused.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::body::Incoming;
use super::{HttpConfig, HttpError, Server};
use crate::config::Secret;

/// The middleware that answers a request itself unless it is authorized.
pub async fn guard(State(server): State<Arc<Server>>, request: Request, next: Next) -> Response {
    match authorize(&server.config, request.headers()) {
        Ok(()) => next.run(request).await,
        Err(failure) => refuse(&server, request, failure).await,
    }
}

/// As [`guard`], but a request that lacks the token still gets the page, with the status 401.
pub async fn guard_front_page(State(server): State<Arc<Server>>, request: Request, next: Next) -> Response {
    match authorize(&server.config, request.headers()) {
        Ok(()) => next.run(request).await,
        Err(HttpError(StatusCode::UNAUTHORIZED, _)) => {
            let page = next.run(request).await;
            (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], page).into_response()
        }
        Err(failure) => refuse(&server, request, failure).await,
    }
}

async fn refuse(server: &Server, request: Request, failure: HttpError) -> Response {
    // The console first asks with no token, to find out whether it needs one. That is no fault.
    let is_console_probe =
        !request.headers().contains_key(header::AUTHORIZATION) && request.uri().path().starts_with("/console/");
    if !is_console_probe {
        let HttpError(status, message) = &failure;
        let counter = if *status == StatusCode::UNAUTHORIZED { "refused_logins" } else { "refused_requests" };
        server.health.fault(counter, format_args!("refused a request: {message}"));
    }
    Incoming::new(request).discard().await;
    failure.into_response()
}

fn authorize(config: &HttpConfig, headers: &HeaderMap) -> Result<(), HttpError> {
    if config.token.reveal().is_some() {
        return check_token(&config.token, headers);
    }
    let is_on_loopback = config.endpoint.address.ip().is_loopback();
    if comes_from_other_site(headers) || (is_on_loopback && names_other_host(headers)) {
        let why = "without http.token, requests from other sites or for other host names are refused";
        return Err(HttpError(StatusCode::FORBIDDEN, why.into()));
    }
    Ok(())
}

fn header_text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = header_text(headers, header::AUTHORIZATION)?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

fn check_token(token: &Secret, headers: &HeaderMap) -> Result<(), HttpError> {
    let why = match bearer_token(headers) {
        Some(offered) if token.matches(offered) => return Ok(()),
        Some(_) => "the token is wrong",
        None => "send the gateway's token as `Authorization: Bearer TOKEN`",
    };
    Err(HttpError(StatusCode::UNAUTHORIZED, why.into()))
}

/// Whether a browser says that the request comes from a page that this listener did not serve.
fn comes_from_other_site(headers: &HeaderMap) -> bool {
    let Some(origin) = header_text(headers, header::ORIGIN) else { return false };
    let origin_host = origin.split_once("://").map(|(_scheme, host)| host);
    origin_host != header_text(headers, header::HOST)
}

/// Whether the request has a `Host` that is neither `localhost` nor an IP address.
fn names_other_host(headers: &HeaderMap) -> bool {
    if !headers.contains_key(header::HOST) {
        return false;
    }
    let authority = header_text(headers, header::HOST).and_then(|text| text.parse::<Authority>().ok());
    let Some(authority) = authority else { return true };
    let host = authority.host();
    let is_own = host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    !is_own
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_header(name: HeaderName, value: &str) -> HeaderMap {
        HeaderMap::from_iter([(name, value.parse().unwrap())])
    }

    #[test]
    fn a_token_must_be_sent_as_a_bearer_token() {
        let token = Secret::from("s3cret".to_owned());
        let check = |value| check_token(&token, &with_header(header::AUTHORIZATION, value));
        let unauthorized = |why: &str| Err(HttpError(StatusCode::UNAUTHORIZED, why.into()));
        assert_eq!(check("Bearer s3cret"), Ok(()));
        assert_eq!(check("bearer  s3cret "), Ok(()));
        assert_eq!(check("Bearer other"), unauthorized("the token is wrong"));
        let missing = unauthorized("send the gateway's token as `Authorization: Bearer TOKEN`");
        assert_eq!(check("Basic s3cret"), missing);
        assert_eq!(check_token(&token, &HeaderMap::new()), missing);
    }

    #[test]
    fn an_origin_must_be_the_listeners_own() {
        let mut headers = with_header(header::HOST, "localhost:8080");
        assert!(!comes_from_other_site(&headers));
        for (origin, is_other) in [("http://localhost:8080", false), ("http://localhost:3000", true), ("null", true)] {
            headers.insert(header::ORIGIN, origin.parse().unwrap());
            assert_eq!(comes_from_other_site(&headers), is_other, "{origin}");
        }
    }

    #[test]
    fn a_host_must_be_localhost_or_an_address() {
        assert!(!names_other_host(&HeaderMap::new()));
        for own in ["LOCALHOST:8080", "127.0.0.1", "[::1]:8080"] {
            assert!(!names_other_host(&with_header(header::HOST, own)), "{own}");
        }
        for other in ["gateway.test:8080", "localhost.test", "not a host"] {
            assert!(names_other_host(&with_header(header::HOST, other)), "{other}");
        }
    }
}
