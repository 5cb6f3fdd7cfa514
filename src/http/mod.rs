//! The HTTP API.

mod ask;
mod auth;
mod body;
mod browsers;
mod dashboard;
mod events;
mod fake;
mod forward;
#[cfg(test)]
mod fuzz;
mod history;
mod leases;
mod metrics;
mod openapi;
mod overrides;
mod pools;
mod problem;
mod replay;
mod seen;
mod server;
mod webhook;
mod workers;
mod write_timeout;

use std::sync::Arc;

use arc_swap::ArcSwap;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::forward::Peers;
use self::problem::Problem;
use self::replay::Deliveries;
use self::seen::SeenIds;
use crate::config::Serving;
use crate::controller::Registry;

/// The settings in force. After a `store`, the next request meets the new `auth`, and the next
/// connection the new certificate and time-out. `max_connections` is read once.
pub type Settings = Arc<ArcSwap<Serving>>;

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

/// Every route. Each takes its method and path from its description, so none can lack one.
fn routes() -> OpenApiRouter<Arc<Api>> {
    OpenApiRouter::default()
        .routes(routes!(events::post))
        .routes(routes!(pools::list))
        .routes(routes!(pools::show))
        .routes(routes!(pools::decisions))
        .routes(routes!(history::show))
        .routes(routes!(overrides::set, overrides::clear))
        .routes(routes!(workers::beat, workers::goodbye))
        .routes(routes!(leases::take))
        .routes(routes!(leases::renew, leases::release))
        .routes(routes!(fake::show, fake::set))
        .routes(routes!(metrics::show))
        .routes(routes!(alive))
        .routes(routes!(ready))
        .routes(routes!(openapi::show))
        .routes(routes!(dashboard::page))
        .routes(routes!(dashboard::asset))
}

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
        seen: SeenIds::default(),
        deliveries: Deliveries::new(),
        closing: closing.clone(),
    });
    let mut router = Router::from(routes())
        .fallback(no_route)
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "this route takes other methods; see the Allow header",
            )
        });
    if api.pools.is_shared() {
        router = router.route_layer(from_fn_with_state(api.clone(), forward::to_owner));
    }
    server::run(listener, router.with_state(api), settings, closing).await;
}

async fn no_route() -> Problem {
    Problem::new(
        StatusCode::NOT_FOUND,
        "there is no such route; try GET /v1/pools",
    )
}

/// Whether Muster runs.
#[utoipa::path(
    get,
    path = "/healthz",
    operation_id = "check_alive",
    security(()),
    responses(
        (status = 200, description = "It does.", body = String, content_type = "text/plain"),
    )
)]
async fn alive() -> &'static str {
    "ok\n"
}

/// Whether Muster takes requests.
///
/// A degraded pool does not make Muster unready: its events must still be taken.
#[utoipa::path(
    get,
    path = "/readyz",
    operation_id = "check_ready",
    security(()),
    responses(
        (status = 200, description = "It does.", body = String, content_type = "text/plain"),
        (status = 503, description = "Muster is shutting down, or busy."),
    )
)]
async fn ready(State(api): Shared) -> Result<&'static str, Problem> {
    if api.closing.is_cancelled() {
        return Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "Muster is shutting down",
        ));
    }
    Ok("ok\n")
}
