//! Pausing a pool, or pinning its count.

use axum::Json;

use super::Problem;
use super::ask::ask;
use super::auth::Operator;
use super::body::{JsonBody, Object};
use super::pools::{Named, PoolStatus};
use crate::policy::{Override, Request};

/// Pause a pool, or pin its count.
#[utoipa::path(
    put,
    path = "/v1/pools/{pool}/override",
    operation_id = "set_override",
    request_body(content = ref("#/components/schemas/Override"), content_type = "application/json"),
    responses(
        (status = 200, description = "The status.", body = PoolStatus),
    )
)]
pub async fn set(
    _: Operator,
    Named(pool): Named,
    JsonBody(body): JsonBody,
) -> Result<Json<PoolStatus>, Problem> {
    let request = Object::new(&body, None, r#"{"pause":true} or {"count":3}"#)?;
    request.only(&["pause", "count", "for"])?;
    let count = request
        .whole("count", 0..=u32::MAX.into())?
        .map(|count| count as u32);
    let until = request.duration("for")?.map(|span| pool.now() + span);
    let word = match (request.boolean("pause")?, count) {
        (Some(true), Some(_)) => {
            return Err(request.invalid("count", "cannot go with `pause`; send one of the two"));
        }
        (None, None) => return Err(request.invalid("pause", "or `count` is required")),
        (Some(false), None) => None,
        (_, count) => Some(Override { count, until }),
    };
    ask(&pool, Request::Override(word))
        .await
        .map(|_| Json(PoolStatus::of(&pool)))
}

/// End a pause or a pin.
#[utoipa::path(
    delete,
    path = "/v1/pools/{pool}/override",
    operation_id = "clear_override",
    responses(
        (status = 200, description = "The status.", body = PoolStatus),
    )
)]
pub async fn clear(_: Operator, Named(pool): Named) -> Result<Json<PoolStatus>, Problem> {
    ask(&pool, Request::Override(None))
        .await
        .map(|_| Json(PoolStatus::of(&pool)))
}
