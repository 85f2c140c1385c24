//! What the HTTP listener shows of a running gateway: its status, its metrics and the console.
//!
//! All of it is read-only. The console's page is in `page/`, exactly as it is served. The page holds no data, and
//! fetches the data with the token.

mod overview;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::Value;

use crate::gateway::{Gateway, Status, metrics, row_json};
use crate::model::table::TableName;
use crate::sources::http::{HttpError, Pages};
use crate::support::describe;

/// This policy lets the page load nothing from elsewhere, and make no markup out of text.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
/// How long a request waits for the pipeline to preview the open windows. After that, it shows the last preview.
const PREVIEW_TIMEOUT: Duration = Duration::from_millis(250);

/// A file that the page loads from `/console/NAME`.
struct Asset {
    name: &'static str,
    content_type: &'static str,
    text: &'static str,
}

impl Asset {
    const fn script(name: &'static str, text: &'static str) -> Self {
        Self { name, content_type: "text/javascript; charset=utf-8", text }
    }
}

const ASSETS: &[Asset] = &[
    Asset { name: "icon.svg", content_type: "image/svg+xml", text: include_str!("page/icon.svg") },
    Asset { name: "style.css", content_type: "text/css; charset=utf-8", text: include_str!("page/style.css") },
    Asset::script("alerts.js", include_str!("page/alerts.js")),
    Asset::script("charts.js", include_str!("page/charts.js")),
    Asset::script("dom.js", include_str!("page/dom.js")),
    Asset::script("flow.js", include_str!("page/flow.js")),
    Asset::script("format.js", include_str!("page/format.js")),
    Asset::script("health.js", include_str!("page/health.js")),
    Asset::script("main.js", include_str!("page/main.js")),
    Asset::script("rates.js", include_str!("page/rates.js")),
    Asset::script("stream.js", include_str!("page/stream.js")),
    Asset::script("window.js", include_str!("page/window.js")),
];

pub fn routes(gateway: &Arc<Gateway>) -> Pages {
    let guarded = Router::new()
        .route("/v1/status", get(get_status))
        .route("/metrics", get(get_metrics))
        .route("/console/data", get(get_overview))
        .route("/console/data/{*table}", get(get_table))
        .with_state(gateway.clone());
    let front = Router::new().route("/", get(get_page));
    let mut public = Router::new();
    for asset in ASSETS {
        let path = format!("/console/{}", asset.name);
        public = public.route(&path, get(async move || respond(asset.content_type, asset.text)));
    }
    Pages { guarded, front, public }
}

async fn get_page() -> Response {
    respond("text/html; charset=utf-8", include_str!("page/index.html"))
}

async fn get_status(State(gateway): State<Arc<Gateway>>) -> Json<Status> {
    Json(Status::of_gateway(&gateway))
}

async fn get_metrics(State(gateway): State<Arc<Gateway>>) -> Result<Response, HttpError> {
    let text =
        metrics::render(&gateway).map_err(|error| HttpError(StatusCode::INTERNAL_SERVER_ERROR, describe(&error)))?;
    Ok(respond("text/plain; version=0.0.4; charset=utf-8", text))
}

async fn get_overview(State(gateway): State<Arc<Gateway>>) -> Response {
    respond_json(&overview::of(&gateway))
}

/// Answers with a table's columns and recent rows, and for gold also with the rows of the open windows.
async fn get_table(State(gateway): State<Arc<Gateway>>, Path(name): Path<String>) -> Result<Response, HttpError> {
    let unknown = || HttpError(StatusCode::NOT_FOUND, format!("this gateway has no table {name:?}"));
    let table: TableName = name.parse().map_err(|_| unknown())?;
    let schema = gateway.config.schema(&table).ok_or_else(unknown)?;
    let mut view = gateway.taps.recent.view(&table, &schema);
    if let TableName::Gold(window) = &table {
        view["open"] = open_rows(&gateway, window).await.into();
    }
    Ok(respond_json(&view))
}

/// The rows that a window would give if it closed now.
async fn open_rows(gateway: &Gateway, window: &str) -> Vec<Value> {
    let preview = gateway.pipeline.previews.fetch(PREVIEW_TIMEOUT).await;
    let Some(batch) = preview.get(window) else { return Vec::new() };
    (0..batch.num_rows()).filter_map(|row| serde_json::from_slice(&row_json(batch, row)).ok()).collect()
}

fn respond(content_type: &'static str, body: impl IntoResponse) -> Response {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, body).into_response()
}

fn respond_json(value: &Value) -> Response {
    respond("application/json", value.to_string())
}
