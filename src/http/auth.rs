//! Who is calling. A handler names the right that it needs among its arguments.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};

use super::{Api, Problem};

/// May do anything.
pub struct Operator;

/// May post events and heartbeats.
pub struct Reporter;

/// Returns whether the caller is an operator, or refuses one who is not even a reporter.
fn identify(request: &Parts, api: &Api) -> Result<bool, Problem> {
    let auth = &api.settings.load().auth;
    if auth.is_open() {
        return Ok(true);
    }
    let header = request
        .headers
        .get(header::AUTHORIZATION)
        .map(|value| value.as_bytes());
    let offered = match header.and_then(|value| value.split_at_checked(7)) {
        Some((scheme, offered)) if scheme.eq_ignore_ascii_case(b"bearer ") => offered.trim_ascii(),
        _ => {
            return Err(Problem::of_field(
                StatusCode::UNAUTHORIZED,
                "Authorization",
                "must be `Bearer` and a token",
            ));
        }
    };
    match auth.recognise(offered) {
        (false, false) => Err(Problem::of_field(
            StatusCode::UNAUTHORIZED,
            "Authorization",
            "has an unknown token; send one of those under [auth] in the config",
        )),
        (operator, _) => Ok(operator),
    }
}

impl FromRequestParts<Arc<Api>> for Reporter {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, api: &Arc<Api>) -> Result<Self, Problem> {
        identify(request, api).map(|_| Self)
    }
}

impl FromRequestParts<Arc<Api>> for Operator {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, api: &Arc<Api>) -> Result<Self, Problem> {
        identify(request, api)?.then_some(Self).ok_or_else(|| {
            Problem::of_field(
                StatusCode::FORBIDDEN,
                "Authorization",
                "has the `events_token`, which may only post events and heartbeats; send `token`",
            )
        })
    }
}
