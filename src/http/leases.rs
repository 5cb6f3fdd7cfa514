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

const DEFAULT_WAIT: Duration = Duration::from_secs(30);
const MAX_WAIT: Duration = Duration::from_secs(300);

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

pub async fn renew(
    _: Operator,
    Named(pool): Named,
    Segment(key): Segment,
) -> Result<Json<Seat>, Problem> {
    seat(&pool, Request::Renew { key }).await
}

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
