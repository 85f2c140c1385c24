//! Decides what a receiver's HTTP response means for the row that was posted.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use reqwest::StatusCode;
use reqwest::header::{DATE, HeaderMap, HeaderName, RETRY_AFTER};
use url::Url;

use crate::support::clock::Clock;
use crate::support::text::clip;

const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);
/// The most of a response's body that is quoted as the reason for a refusal.
const MAX_REASON_BYTES: usize = 200;
/// These 4xx codes are about the sender, the address or the moment. Any other 4xx is about the row.
const RETRIED_CLIENT_ERRORS: [u16; 8] = [401, 403, 404, 405, 407, 408, 425, 429];

/// What came of posting one row.
#[derive(Debug, PartialEq)]
pub enum PostOutcome {
    Delivered,
    Refused {
        why: String,
    },
    /// The row must be posted again.
    Outage {
        why: String,
        /// The pause that the receiver asked for, or zero.
        retry_after: Duration,
    },
}

/// The parts of a response that the sink looks at.
pub struct Response {
    status: StatusCode,
    retry_after: Duration,
    /// The first chunk of the body. The rest is not read, however long it is.
    body_start: Bytes,
}

impl Response {
    pub async fn read(mut response: reqwest::Response, clock: &Clock) -> Self {
        let status = response.status();
        let retry_after = retry_after(response.headers(), clock);
        // The body is read after a success too, as that lets the connection be used again.
        let body_start = match response.chunk().await {
            Ok(Some(chunk)) => chunk,
            Ok(None) | Err(_) => Bytes::new(),
        };
        Self { status, retry_after, body_start }
    }

    /// `url` is where the row was posted. `accepted` has the codes besides 2xx that mean that the row is delivered.
    pub fn outcome(&self, url: &Url, accepted: &[StatusCode]) -> PostOutcome {
        let status = self.status;
        if status.is_success() || accepted.contains(&status) {
            return PostOutcome::Delivered;
        }
        if status.is_client_error() && !RETRIED_CLIENT_ERRORS.contains(&status.as_u16()) {
            let body = String::from_utf8_lossy(&self.body_start);
            let reason = if reveals_url(&body, url) { "" } else { body.trim() };
            return PostOutcome::Refused { why: format!("{status} {}", clip(reason, MAX_REASON_BYTES)) };
        }
        let why = if status.is_redirection() {
            let advice = format!("route to the new address, or set accept = [{}] if it took the row", status.as_u16());
            format!("it answers {status}, and no redirect is followed; {advice}")
        } else {
            format!("it answers {status}")
        };
        PostOutcome::Outage { why, retry_after: self.retry_after }
    }
}

/// Whether a response's body repeats the path or the query of the URL, either of which may be a secret.
fn reveals_url(body: &str, url: &Url) -> bool {
    let reveals_path = url.path().len() > "/".len() && body.contains(url.path());
    let reveals_query = url.query().is_some_and(|query| body.contains(query));
    reveals_path || reveals_query
}

/// The pause that the header `Retry-After` asks for, as seconds or as a date. It is zero if there is no valid one.
fn retry_after(headers: &HeaderMap, clock: &Clock) -> Duration {
    let Some(written) = header_text(headers, RETRY_AFTER) else { return Duration::ZERO };
    let pause = if let Ok(seconds) = written.parse() {
        Duration::from_secs(seconds)
    } else if let Ok(retry_at) = httpdate::parse_http_date(written) {
        retry_at.duration_since(receivers_time(headers, clock)).unwrap_or(Duration::ZERO)
    } else {
        Duration::ZERO
    };
    pause.min(MAX_RETRY_AFTER)
}

/// The time in the response's `Date`, as the receiver's clock may differ from ours. Without that header, our own time.
fn receivers_time(headers: &HeaderMap, clock: &Clock) -> SystemTime {
    if let Some(written) = header_text(headers, DATE)
        && let Ok(date) = httpdate::parse_http_date(written)
    {
        return date;
    }
    SystemTime::UNIX_EPOCH + Duration::from_micros(clock.now_micros().max(0) as u64)
}

fn header_text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::clock::ManualClock;

    const URL: &str = "https://hooks.example/T0/secret?token=hidden";

    /// The outcome of a response that asks for a pause of 7 s, for a sink that also accepts 303 and 409.
    fn outcome(url: &str, status: u16, body: &str) -> PostOutcome {
        let response = Response {
            status: StatusCode::from_u16(status).unwrap(),
            retry_after: Duration::from_secs(7),
            body_start: body.to_owned().into(),
        };
        response.outcome(&url.parse().unwrap(), &[StatusCode::SEE_OTHER, StatusCode::CONFLICT])
    }

    fn refused(why: &str) -> PostOutcome {
        PostOutcome::Refused { why: why.into() }
    }

    fn outage(why: &str) -> PostOutcome {
        PostOutcome::Outage { why: why.into(), retry_after: Duration::from_secs(7) }
    }

    /// The pause in seconds, on a gateway whose clock says 2026-01-01 00:00:00 UTC.
    fn pause_seconds(written: &[(HeaderName, &str)]) -> u64 {
        let mut headers = HeaderMap::new();
        for (name, value) in written {
            headers.insert(name, value.parse().unwrap());
        }
        retry_after(&headers, &ManualClock::new(1_767_225_600_000_000).clock()).as_secs()
    }

    #[test]
    fn a_success_or_an_accepted_code_delivers_the_row() {
        for status in [200, 202, 204, 303, 409] {
            assert_eq!(outcome(URL, status, ""), PostOutcome::Delivered, "{status}");
        }
    }

    #[test]
    fn a_client_error_about_the_row_refuses_it_with_the_start_of_the_body() {
        assert_eq!(outcome(URL, 400, " no text\n"), refused("400 Bad Request no text"));
        assert_eq!(outcome(URL, 410, &"x".repeat(300)), refused(&format!("410 Gone {}…", "x".repeat(200))));
        for status in [413, 415, 422] {
            assert!(matches!(outcome(URL, status, ""), PostOutcome::Refused { .. }), "{status}");
        }
    }

    #[test]
    fn any_other_code_is_an_outage() {
        assert_eq!(outcome(URL, 429, "slow down"), outage("it answers 429 Too Many Requests"));
        for status in [401, 403, 404, 405, 407, 408, 425, 500, 502, 503] {
            assert!(matches!(outcome(URL, status, ""), PostOutcome::Outage { .. }), "{status}");
        }
    }

    #[test]
    fn a_redirect_is_an_outage_with_advice() {
        let why = "it answers 302 Found, and no redirect is followed; \
                   route to the new address, or set accept = [302] if it took the row";
        assert_eq!(outcome(URL, 302, ""), outage(why));
    }

    #[test]
    fn a_body_that_repeats_the_url_is_not_quoted() {
        assert_eq!(outcome(URL, 400, "cannot POST /T0/secret"), refused("400 Bad Request "));
        assert_eq!(outcome(URL, 400, "bad token=hidden"), refused("400 Bad Request "));
        assert_eq!(outcome("https://hooks.example/", 400, "use text/plain"), refused("400 Bad Request use text/plain"));
    }

    #[test]
    fn retry_after_in_seconds_is_followed_for_up_to_five_minutes() {
        assert_eq!(pause_seconds(&[(RETRY_AFTER, "12")]), 12);
        assert_eq!(pause_seconds(&[(RETRY_AFTER, "86400")]), 300);
    }

    #[test]
    fn retry_after_as_a_date_counts_from_the_receivers_time_or_else_from_ours() {
        let retry_at = "Thu, 01 Jan 2026 00:01:00 GMT";
        assert_eq!(pause_seconds(&[(RETRY_AFTER, retry_at), (DATE, "Thu, 01 Jan 2026 00:00:50 GMT")]), 10);
        assert_eq!(pause_seconds(&[(RETRY_AFTER, retry_at), (DATE, "today")]), 60);
        assert_eq!(pause_seconds(&[(RETRY_AFTER, retry_at)]), 60);
    }

    #[test]
    fn a_missing_malformed_or_past_retry_after_asks_for_no_pause() {
        assert_eq!(pause_seconds(&[]), 0);
        for written in ["soon", "-5", "1.5", "Wed, 31 Dec 2025 23:59:00 GMT"] {
            assert_eq!(pause_seconds(&[(RETRY_AFTER, written)]), 0, "{written}");
        }
    }
}
