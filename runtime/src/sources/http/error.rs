//! The answer to a request that fails.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::journal::AppendError;

/// An answer that accepts nothing: a status, and a message that is sent as `{"error": MESSAGE}`.
#[derive(Debug, PartialEq)]
pub struct HttpError(pub StatusCode, pub String);

impl HttpError {
    pub(super) fn bad_request(message: impl Into<String>) -> Self {
        Self(StatusCode::BAD_REQUEST, message.into())
    }

    pub(super) fn too_large(message: impl Into<String>) -> Self {
        Self(StatusCode::PAYLOAD_TOO_LARGE, message.into())
    }
}

impl From<AppendError> for HttpError {
    fn from(error: AppendError) -> Self {
        match error {
            AppendError::NeverFits(_) => Self::too_large(error.to_string()),
            // A later try may succeed.
            AppendError::Full(_)
            | AppendError::DiskFull
            | AppendError::Busy
            | AppendError::Failed(_)
            | AppendError::Closed => Self(StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
        }
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let Self(status, message) = self;
        let mut response = (status, Json(json!({"error": message}))).into_response();
        if status == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        } else if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::ByteSize;

    #[test]
    fn a_sender_is_told_to_retry_only_what_can_ever_fit() {
        let busy = HttpError::from(AppendError::Busy).into_response();
        assert_eq!(busy.status(), 503);
        assert_eq!(busy.headers()[header::RETRY_AFTER], "1");

        let never_fits = HttpError::from(AppendError::NeverFits(ByteSize(1024))).into_response();
        assert_eq!(never_fits.status(), 413);
        assert!(!never_fits.headers().contains_key(header::RETRY_AFTER));
    }
}
