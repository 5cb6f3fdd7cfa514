//! The ways in which a request can go wrong.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;

/// What a request gets in place of its proper answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// 409 ABORTED.
    Conflict,
    /// 409 ALREADY_EXISTS, for a template that names its revision.
    RevisionExists,
    /// 429 for the request rate, with a `Retry-After` of that many seconds.
    Throttled(Option<u64>),
    /// 400 for the CPU quota.
    OverQuota,
    /// 403 PERMISSION_DENIED.
    Denied,
    /// 503 UNAVAILABLE.
    Unavailable,
    /// This HTTP status and this body, as they are.
    Answer(u16, String),
    /// The request takes effect, and is never answered.
    Hang,
    /// The request takes effect, and the connection is closed.
    Disconnect,
}

impl Fault {
    /// How a lack of CPU quota is worded.
    pub const QUOTA_MESSAGE: &str =
        "Quota exceeded for total allowable CPU per project per region.";

    /// An error in Google's format, such as `error(404, "NOT_FOUND", "…")`.
    pub fn error(status: u16, code: &str, message: &str) -> Self {
        let body = json!({"error": {"code": status, "status": code, "message": message}});
        Self::Answer(status, body.to_string())
    }

    pub(super) fn takes_effect(&self) -> bool {
        matches!(self, Self::Hang | Self::Disconnect)
    }

    /// The answer, for the faults that have one.
    pub(super) fn response(&self) -> Option<Response> {
        let error = |status, code, message| Self::error(status, code, message).response();
        match self {
            Self::Conflict => error(
                409,
                "ABORTED",
                "The resource was changed by another request.",
            ),
            Self::RevisionExists => error(
                409,
                "ALREADY_EXISTS",
                "Revision named 'v1' with different configuration already exists.",
            ),
            Self::Throttled(seconds) => {
                let message = "Quota exceeded for quota metric 'Requests' and limit 'Requests per \
                               minute per region' of service 'run.googleapis.com'.";
                let mut response = error(429, "RESOURCE_EXHAUSTED", message)?;
                if let Some(seconds) = *seconds {
                    response
                        .headers_mut()
                        .insert(header::RETRY_AFTER, seconds.into());
                }
                Some(response)
            }
            Self::OverQuota => error(400, "FAILED_PRECONDITION", Self::QUOTA_MESSAGE),
            Self::Denied => error(
                403,
                "PERMISSION_DENIED",
                "Permission denied on the resource.",
            ),
            Self::Unavailable => error(503, "UNAVAILABLE", "The service is currently unavailable."),
            Self::Answer(status, body) => {
                let status = StatusCode::from_u16(*status).expect("an HTTP status");
                let json = [(header::CONTENT_TYPE, "application/json")];
                Some((status, json, body.clone()).into_response())
            }
            Self::Hang | Self::Disconnect => None,
        }
    }
}
