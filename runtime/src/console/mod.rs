//! What the HTTP listener shows of a running gateway: its status, its metrics and the console.
//!
//! All of it is read-only. The page is in `page/`, as it is served. It holds no data, and asks for that
//! with the token. Its policy lets it load nothing from elsewhere, and make no markup out of text.

mod overview;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::Value;

use crate::gateway::{Gateway, row_json};
use crate::model::table::TableName;
use crate::sources::http::{Failure, Pages};
use crate::support::describe;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 12] = [
    ("icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("alerts.js", SCRIPT, include_str!("page/alerts.js")),
    ("charts.js", SCRIPT, include_str!("page/charts.js")),
    ("dom.js", SCRIPT, include_str!("page/dom.js")),
    ("flow.js", SCRIPT, include_str!("page/flow.js")),
    ("format.js", SCRIPT, include_str!("page/format.js")),
    ("health.js", SCRIPT, include_str!("page/health.js")),
    ("main.js", SCRIPT, include_str!("page/main.js")),
    ("rates.js", SCRIPT, include_str!("page/rates.js")),
    ("stream.js", SCRIPT, include_str!("page/stream.js")),
    ("window.js", SCRIPT, include_str!("page/window.js")),
];
const PREVIEW_PATIENCE: Duration = Duration::from_millis(250);

fn file(content_type: &'static str, body: impl IntoResponse) -> Response {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, body).into_response()
}

fn data(value: &Value) -> Response {
    file("application/json", value.to_string())
}

async fn table(State(gateway): State<Arc<Gateway>>, Path(name): Path<String>) -> Result<Response, Failure> {
    let unknown = || Failure(StatusCode::NOT_FOUND, format!("this gateway has no table {name:?}"));
    let table: TableName = name.parse().map_err(|_| unknown())?;
    let mut view = gateway.recent(&table).ok_or_else(unknown)?;
    if let TableName::Gold(window) = &table {
        let preview = gateway.pipeline.previews.fetch(PREVIEW_PATIENCE).await;
        let rows = preview.get(window).into_iter().flat_map(|it| (0..it.num_rows()).map(move |row| row_json(it, row)));
        view["open"] = rows.filter_map(|json| serde_json::from_slice::<Value>(&json).ok()).collect();
    }
    Ok(data(&view))
}

async fn metrics(State(gateway): State<Arc<Gateway>>) -> Result<Response, Failure> {
    let text = gateway.metrics().map_err(|error| Failure(StatusCode::INTERNAL_SERVER_ERROR, describe(&error)))?;
    Ok(file("text/plain; version=0.0.4; charset=utf-8", text))
}

pub fn routes(gateway: &Arc<Gateway>) -> Pages {
    let guarded = Router::new()
        .route("/v1/status", get(async |State(gateway): State<Arc<Gateway>>| Json(gateway.status())))
        .route("/metrics", get(metrics))
        .route("/console/data", get(async |State(gateway): State<Arc<Gateway>>| data(&overview::of(&gateway))))
        .route("/console/data/{*table}", get(table));
    let files = FILES.into_iter().fold(Router::new(), |router, (name, content_type, text)| {
        router.route(&format!("/console/{name}"), get(async move || file(content_type, text)))
    });
    Pages {
        guarded: guarded.with_state(gateway.clone()),
        front: Router::new()
            .route("/", get(async || file("text/html; charset=utf-8", include_str!("page/index.html")))),
        public: files,
    }
}
