//! Leases: a seat on a worker, by key.

use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;

use super::Problem;
use super::ask::{Segment, ask, check_name, unexpected};
use super::auth::Operator;
use super::body::{Object, OptionalBody};
use super::pools::Named;
use crate::controller::PoolHandle;
use crate::policy::{Reply, Request, Seat};

pub const DEFAULT_WAIT: Duration = Duration::from_secs(30);
pub const MAX_WAIT: Duration = Duration::from_secs(300);

/// Take a seat on a worker.
///
/// A key that has a lease gets the same seat again.
#[utoipa::path(
    post,
    path = "/v1/pools/{pool}/leases",
    operation_id = "take_lease",
    request_body(content = ref("#/components/schemas/Lease"), content_type = "application/json"),
    responses(
        (status = 200, description = "The seat.", body = Seat),
        (status = 409, description = "The pool is not a fleet."),
        (status = 503, description = "No seat came free in time, the pool is at its ceiling, or Muster is busy."),
    )
)]
pub async fn take(
    _: Operator,
    Named(pool): Named,
    OptionalBody(body): OptionalBody,
) -> Result<Json<Seat>, Problem> {
    let request = Object::new(&body, None, r#"{"key":"k","wait":"30s"}"#)?;
    request.only(&["key", "wait"])?;
    let key = match request.text("key")? {
        Some(key) => check_name("key", key)?,
        None => format!("{:032x}", fastrand::u128(..)),
    };
    let wait = request.duration("wait")?.unwrap_or(DEFAULT_WAIT);
    if wait > MAX_WAIT {
        return Err(request.invalid("wait", "must be 5m or less"));
    }
    drop(body);
    seat(&pool, Request::Lease { key, wait }).await
}

/// Renew a lease.
#[utoipa::path(
    put,
    path = "/v1/pools/{pool}/leases/{key}",
    operation_id = "renew_lease",
    responses(
        (status = 200, description = "The seat.", body = Seat),
        (status = 404, description = "There is no such pool, or the lease has ended."),
        (status = 409, description = "The pool is not a fleet."),
    )
)]
pub async fn renew(
    _: Operator,
    Named(pool): Named,
    Segment(key): Segment,
) -> Result<Json<Seat>, Problem> {
    seat(&pool, Request::Renew { key }).await
}

/// Release a lease.
#[utoipa::path(
    delete,
    path = "/v1/pools/{pool}/leases/{key}",
    operation_id = "release_lease",
    responses(
        (status = 204, description = "The key has no lease now."),
        (status = 409, description = "The pool is not a fleet."),
    )
)]
pub async fn release(
    _: Operator,
    Named(pool): Named,
    Segment(key): Segment,
) -> Result<StatusCode, Problem> {
    ask(&pool, Request::Release { key })
        .await
        .map(|_| StatusCode::NO_CONTENT)
}

async fn seat(pool: &PoolHandle, request: Request) -> Result<Json<Seat>, Problem> {
    match ask(pool, request).await? {
        Reply::Seat(seat) => Ok(Json(seat)),
        _ => Err(unexpected()),
    }
}
