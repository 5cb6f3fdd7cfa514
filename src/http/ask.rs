//! Putting a request to a pool, and its refusals in HTTP's terms.

use std::collections::HashMap;
use std::time::Duration;

use axum::extract::{FromRequestParts, Path};
use axum::http::StatusCode;
use axum::http::request::Parts;

use super::Problem;
use crate::controller::PoolHandle;
use crate::policy::{Refusal, Reply, Request};

pub const MAX_NAME_BYTES: usize = 256;

/// The worker's id or the lease's key with which the path ends.
pub struct Segment(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Segment {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = Path::<HashMap<String, String>>::from_request_parts(request, state).await;
        let named = path
            .ok()
            .and_then(|Path(path)| path.into_iter().find(|(field, _)| field != "pool"));
        let (field, name) = named.unwrap_or_else(|| ("path".into(), String::new()));
        check_name(&field, &name).map(Self)
    }
}

pub fn check_name(field: &str, name: &str) -> Result<String, Problem> {
    if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
        return Err(Problem::invalid(
            field,
            &format!("must be 1 to {MAX_NAME_BYTES} bytes of text"),
        ));
    }
    Ok(name.into())
}

pub async fn ask(pool: &PoolHandle, request: Request) -> Result<Reply, Problem> {
    let busy = || {
        let trouble = pool.store_trouble();
        Problem::overloaded(
            trouble
                .as_deref()
                .unwrap_or("the pool cannot take the request just now; try again"),
        )
    };
    let refusal = match pool.ask(request).await.ok_or_else(busy)? {
        Reply::Refused(refusal) => refusal,
        reply => return Ok(reply),
    };
    let no_seat = |why: &str, retry_after| {
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, why).retry_after(retry_after)
    };
    Err(match refusal {
        Refusal::TooManyWorkers { limit } => {
            let fault = format!(
                "is new, and the pool already knows {limit} workers; keep to one id for each worker, or raise `max`"
            );
            Problem::of_field(StatusCode::TOO_MANY_REQUESTS, "id", &fault)
                .retry_after(Duration::from_secs(10))
        }
        Refusal::TooManyMetrics { limit } => Problem::invalid(
            "metrics",
            &format!("would give this worker over {limit}; keep to the same names"),
        ),
        Refusal::AtCeiling { retry_after } => no_seat(
            "every seat is taken and the pool is at its ceiling; try later, or raise `max`",
            retry_after,
        ),
        Refusal::WaitRanOut { retry_after } => no_seat(
            "no seat came free in time; try again, or give a longer `wait`",
            retry_after,
        ),
        Refusal::NoSuchLease => Problem::of_field(
            StatusCode::NOT_FOUND,
            "key",
            "has no lease: it expired or was released; take a new one",
        ),
        Refusal::NotAFleet => Problem::of_field(
            StatusCode::CONFLICT,
            "pool",
            "launches workers that end by themselves; leases need a fleet",
        ),
        Refusal::AboveMax { max } => Problem::invalid(
            "count",
            &format!("is above the pool's `max` of {max}; lower it or raise `max`"),
        ),
    })
}

/// Each request has one kind of reply, so this is never sent.
pub fn unexpected() -> Problem {
    Problem::new(
        StatusCode::INTERNAL_SERVER_ERROR,
        "the pool gave the wrong kind of reply; this is a bug in Muster",
    )
}
