//! The dashboard's files. They hold no data, so they need no token.

use axum::Router;
use axum::http::header;
use axum::routing::{MethodRouter, get};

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
        "main.js", "override.js", "overview.js", "pager.js", "poller.js", "pool.js", "spans.js",
        "timeline.js", "token.js", "workers.js",
    ],
};

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let page = file("text/html; charset=utf-8", include_str!("index.html"));
    let colors = file(CSS, include_str!("../../sim/report/colors.css"));
    let router = Router::new()
        .route("/", page)
        .route("/assets/colors.css", colors);
    ASSETS
        .iter()
        .fold(router, |router, &(path, media_type, content)| {
            router.route(path, file(media_type, content))
        })
}

fn file<S: Clone + Send + Sync + 'static>(
    media_type: &'static str,
    content: &'static str,
) -> MethodRouter<S> {
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // The files are small, and after an upgrade a cached one would not fit the rest.
        (header::CACHE_CONTROL, "no-cache"),
    ];
    get(async move || (headers, content))
}
