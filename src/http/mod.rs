//! The HTTP API.

mod ask;
mod auth;
mod body;
mod events;
mod fake;
mod history;
mod leases;
mod overrides;
mod pools;
mod problem;
mod workers;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post, put};
use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::events::SeenIds;
use self::problem::Problem;
use crate::config::Auth;
use crate::controller::Pools;

/// What every handler can reach.
struct Api {
    pools: Arc<Pools>,
    auth: Auth,
    seen: SeenIds,
    closing: CancellationToken,
}

type Shared = State<Arc<Api>>;

/// Serves until `closing` is cancelled and the requests under way have been answered.
pub async fn serve(
    listener: TcpListener,
    pools: Arc<Pools>,
    auth: Auth,
    closing: CancellationToken,
) -> std::io::Result<()> {
    let api = Arc::new(Api {
        pools,
        auth,
        seen: SeenIds::new(),
        closing: closing.clone(),
    });
    let router = Router::new()
        .route("/v1/events", post(events::post))
        .route("/v1/pools", get(pools::list))
        .route("/v1/pools/{pool}", get(pools::show))
        .route("/v1/pools/{pool}/decisions", get(pools::decisions))
        .route("/v1/pools/{pool}/fake", get(fake::show).put(fake::set))
        .route(
            "/v1/pools/{pool}/workers/{id}",
            put(workers::beat).delete(workers::goodbye),
        )
        .route("/v1/pools/{pool}/history", get(history::show))
        .route("/v1/pools/{pool}/leases", post(leases::take))
        .route(
            "/v1/pools/{pool}/leases/{key}",
            put(leases::renew).delete(leases::release),
        )
        .route(
            "/v1/pools/{pool}/override",
            put(overrides::set).delete(overrides::clear),
        )
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .fallback(async || {
            Problem::new(
                StatusCode::NOT_FOUND,
                "there is no such route; try GET /v1/pools",
            )
        })
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "this route takes other methods; see the Allow header",
            )
        })
        .with_state(api);
    let listener = listener.tap_io(|socket| drop(socket.set_nodelay(true)));
    axum::serve(listener, router)
        .with_graceful_shutdown(closing.cancelled_owned())
        .await
}

/// A degraded pool does not make Muster unready: its events must still be taken.
async fn ready(State(api): Shared) -> Result<&'static str, Problem> {
    if api.closing.is_cancelled() {
        return Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "Muster is shutting down",
        ));
    }
    Ok("ok\n")
}
