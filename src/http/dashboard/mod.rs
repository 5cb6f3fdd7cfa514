//! The dashboard's files. They hold no data, so they need no token.

use axum::http::{Uri, header};
use axum::response::{IntoResponse, Response};

use super::no_route;

/// Only Muster's own files run, they reach only Muster, and no string can become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! assets {
    ($($media_type:expr => [$($name:literal),+ $(,)?]),+ $(,)?) => {
        &[$($((concat!("/assets/", $name), $media_type, include_str!(concat!("assets/", $name)))),+),+]
    };
}

/// Path, media type and content.
const ASSETS: &[(&str, &str, &str)] = assets! {
    "image/svg+xml" => ["icon.svg"],
    CSS => ["base.css", "views.css"],
    SCRIPT => [
        "api.js", "badges.js", "chart.js", "decisions.js", "dom.js", "format.js", "layers.js",
        "main.js", "override.js", "overview.js", "pager.js", "poller.js", "pool.js", "reloads.js",
        "spans.js", "timeline.js", "token.js", "workers.js",
    ],
};

const COLORS: (&str, &str, &str) = (
    "/assets/colors.css",
    CSS,
    include_str!("../../sim/report/colors.css"),
);

/// The dashboard.
#[utoipa::path(
    get,
    path = "/",
    operation_id = "show_dashboard",
    security(()),
    responses(
        (status = 200, description = "The page.", body = String, content_type = "text/html"),
    )
)]
pub async fn page() -> Response {
    file("text/html; charset=utf-8", include_str!("index.html"))
}

/// A file of the dashboard.
#[utoipa::path(
    get,
    path = "/assets/{file}",
    operation_id = "show_asset",
    security(()),
    responses(
        (status = 200, description = "The file.", content(("text/css"), ("text/javascript"), ("image/svg+xml"))),
        (status = 404, description = "There is no such file."),
    )
)]
pub async fn asset(uri: Uri) -> Response {
    match ASSETS
        .iter()
        .chain([&COLORS])
        .find(|(path, ..)| *path == uri.path())
    {
        Some((_, media_type, content)) => file(media_type, content),
        None => no_route().await.into_response(),
    }
}

fn file(media_type: &'static str, content: &'static str) -> Response {
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // The files are small, and after an upgrade a cached one would not fit the rest.
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, content).into_response()
}
