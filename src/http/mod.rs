//! The HTTP API.

mod ask;
mod auth;
mod body;
mod dashboard;
mod events;
mod fake;
mod forward;
#[cfg(test)]
mod fuzz;
mod history;
mod leases;
mod metrics;
mod origin;
mod overrides;
mod patience;
mod pools;
mod problem;
mod replay;
mod server;
mod webhook;
mod workers;

use std::sync::Arc;

use arc_swap::ArcSwap;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post, put};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::events::SeenIds;
use self::forward::Peers;
use self::problem::Problem;
use self::replay::Deliveries;
use crate::config::Server;
use crate::controller::Registry;

/// The settings in force. After a `store`, the next request meets the new `auth`, and the next
/// connection the new certificate and time-out. `max_connections` is read once.
pub type Settings = Arc<ArcSwap<Server>>;

/// What every handler can reach.
struct Api {
    pools: Arc<Registry>,
    peers: Peers,
    settings: Settings,
    seen: SeenIds,
    deliveries: Deliveries,
    closing: CancellationToken,
}

type Shared = State<Arc<Api>>;

/// Serves until `closing` is cancelled and the requests under way have been answered.
pub async fn serve(
    listener: TcpListener,
    pools: Arc<Registry>,
    settings: Settings,
    closing: CancellationToken,
) {
    let api = Arc::new(Api {
        pools,
        peers: Peers::default(),
        settings: settings.clone(),
        seen: SeenIds::new(),
        deliveries: Deliveries::new(),
        closing: closing.clone(),
    });
    let mut router = Router::new()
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
        .merge(dashboard::routes())
        .route("/metrics", get(metrics::show))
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
        });
    if api.pools.view.is_some() {
        router = router.route_layer(from_fn_with_state(api.clone(), forward::to_owner));
    }
    server::run(listener, router.with_state(api), settings, closing).await;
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
