//! A pool's load and workers over time.

use axum::Json;
use serde::Serialize;

use super::auth::Operator;
use super::pools::Named;
use crate::controller::Sample;
use crate::policy::Time;

#[derive(Serialize)]
pub struct History {
    /// Seconds from the Unix epoch.
    now: u64,
    slots: u32,
    /// As learned.
    task_time_seconds: f64,
    /// Oldest first.
    samples: Vec<Sample>,
}

pub async fn show(_: Operator, Named(pool): Named) -> Json<History> {
    let status = pool.status();
    Json(History {
        now: pool.now().since(Time::ORIGIN).as_secs(),
        slots: status.slots,
        task_time_seconds: status.inputs.task_time_seconds,
        samples: pool.meter().samples(),
    })
}
