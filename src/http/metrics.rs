//! `GET /metrics`, in Prometheus's text format.

use std::fmt;
use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, prometheus_text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::Shared;
use super::auth::Operator;
use crate::controller::{PoolHandle, Status, Totals};
use crate::policy::Certainty;
use crate::telemetry::{DECISION_LATENCY, POLL_LATENESS};

/// One pool's samples of one metric: any labels beside `pool`, and the value.
type Samples = Vec<(Vec<(&'static str, &'static str)>, f64)>;
type Read = fn(&Status, &Totals) -> Samples;

fn one(value: impl Into<f64>) -> Samples {
    vec![(Vec::new(), value.into())]
}

fn by<const N: usize>(label: &'static str, values: [(&'static str, u64); N]) -> Samples {
    values
        .map(|(name, value)| (vec![(label, name)], value as f64))
        .into()
}

/// The encoder adds `_total` to a counter's name.
const OF_POOLS: [(&str, MetricType, &str, Read); 15] = [
    (
        "desired_workers",
        Gauge,
        "Workers that the pool should have.",
        |pool, _| one(pool.desired),
    ),
    (
        "ceiling_workers",
        Gauge,
        "The pool's max, or the provider's lower limit.",
        |pool, _| one(pool.ceiling),
    ),
    (
        "workers",
        Gauge,
        "Workers by state.",
        |Status { workers, .. }, _| {
            by(
                "state",
                [
                    ("starting", workers.starting.into()),
                    ("ready", workers.ready.into()),
                    ("draining", workers.draining.into()),
                ],
            )
        },
    ),
    (
        "waiting_tasks",
        Gauge,
        "Tasks waiting, as last read. Absent while unknown.",
        |pool, _| {
            pool.backlog
                .map_or_else(Vec::new, |backlog| one(backlog.waiting as f64))
        },
    ),
    (
        "in_flight_tasks",
        Gauge,
        "Tasks in flight, as last read. Absent while unknown.",
        |pool, _| {
            pool.backlog
                .and_then(|backlog| backlog.in_flight)
                .map_or_else(Vec::new, |tasks| one(tasks as f64))
        },
    ),
    (
        "wait_seconds",
        Gauge,
        "The longest that a task has waited in the last minute. Absent while unknown.",
        |Status { inputs, .. }, _| match inputs.certainty.wait {
            Certainty::Measured => vec![(vec![("certainty", "measured")], inputs.wait_seconds)],
            Certainty::Estimated => vec![(vec![("certainty", "estimated")], inputs.wait_seconds)],
            Certainty::Unknown => Vec::new(),
        },
    ),
    (
        "wait_target_seconds",
        Gauge,
        "How long a task may wait.",
        |pool, _| one(pool.wait_target.as_secs_f64()),
    ),
    (
        "risky_shrinks",
        Counter,
        "Shrinks that may have cut work.",
        |_, totals| {
            by(
                "cause",
                [
                    ("drain_expired", totals.expired_drains),
                    ("in_flight_unknown", totals.blind_shrinks),
                ],
            )
        },
    ),
    (
        "degraded",
        Gauge,
        "1 while a source, the provider or the workers are failing, or work is stuck.",
        |pool, _| one(pool.is_degraded()),
    ),
    (
        "overridden",
        Gauge,
        "1 while the pool is paused or pinned.",
        |pool, _| one(pool.overridden.is_some()),
    ),
    (
        "reason",
        Gauge,
        "1 for the code of the pool's current reason.",
        |pool, _| by("code", [(pool.reason.reason.code(), 1)]),
    ),
    (
        "worker_seconds",
        Counter,
        "Time for which workers have been starting, ready or draining.",
        |_, totals| one(totals.worker_seconds),
    ),
    (
        "event_tasks",
        Counter,
        "Tasks that events have announced.",
        |_, Totals { events, .. }| {
            by(
                "kind",
                [
                    ("match_failure", events.match_failures),
                    ("matched", events.matched),
                    ("enqueued", events.enqueued),
                ],
            )
        },
    ),
    ("polls", Counter, "Readings of the backlog.", |_, totals| {
        by(
            "result",
            [("ok", totals.polls), ("error", totals.failed_polls)],
        )
    }),
    (
        "provider_calls",
        Counter,
        "Provider calls that have been answered.",
        |_, totals| {
            totals
                .calls
                .iter()
                .map(|(&(op, result), &calls)| (vec![("op", op), ("result", result)], calls as f64))
                .collect()
        },
    ),
];

/// Each pool as it was at one moment.
#[derive(Debug)]
struct Scrape(Vec<(String, Status, Totals)>);

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let mut build = encoder.encode_descriptor(
            "muster_build_info",
            "The version that runs.",
            None,
            Gauge,
        )?;
        build
            .encode_family(&[("version", env!("CARGO_PKG_VERSION"))])?
            .encode_gauge(&1_i64)?;
        for (name, kind, help, read) in OF_POOLS {
            let name = format!("muster_pool_{name}");
            let mut metric = encoder.encode_descriptor(&name, help, None, kind)?;
            for (pool, status, totals) in &self.0 {
                for (labels, value) in read(status, totals) {
                    let labels = [&[("pool", pool.as_str())], &labels[..]].concat();
                    let mut sample = metric.encode_family(&labels)?;
                    match kind {
                        Counter => sample
                            .encode_counter::<prometheus_client::encoding::NoLabelSet, _, f64>(
                                &value, None,
                            )?,
                        _ => sample.encode_gauge(&value)?,
                    }
                }
            }
        }
        Ok(())
    }
}

fn render(pools: &[Arc<PoolHandle>], store_errors: u64, reload_refused: bool) -> String {
    let mut registry = Registry::default();
    registry.register(
        "muster_pools",
        "Pools that this replica runs",
        ConstGauge::new(pools.len() as i64),
    );
    registry.register(
        "muster_reload_refused",
        "1 from a reload that is refused until one succeeds",
        ConstGauge::new(i64::from(reload_refused)),
    );
    registry.register(
        "muster_store_errors",
        "Reads and writes of the state that failed",
        ConstCounter::new(store_errors),
    );
    registry.register(
        "muster_poll_lateness_seconds",
        "From when a poll was due until it was made",
        POLL_LATENESS.clone(),
    );
    registry.register(
        "muster_decision_latency_seconds",
        "From a webhook to the provider call that it caused",
        DECISION_LATENCY.clone(),
    );
    // Room that is not written to costs nothing, and text that outgrows its room is held twice.
    let mut text = String::with_capacity(pools.len() * 2048);
    let pools = pools.iter().map(|pool| {
        (
            pool.name.clone(),
            pool.status(),
            pool.meter().totals.clone(),
        )
    });
    registry.register_collector(Box::new(Scrape(pools.collect())));
    // Writing to a string cannot fail.
    let _ = prometheus_text::encode(&mut text, &registry);
    text
}

/// Metrics, in Prometheus's text format.
#[utoipa::path(
    get,
    path = "/metrics",
    operation_id = "show_metrics",
    responses(
        (status = 200, description = "The metrics.", body = String, content_type = "text/plain"),
    )
)]
pub async fn show(_: Operator, State(api): Shared) -> impl IntoResponse {
    let pools: Vec<_> = api
        .pools
        .current()
        .iter()
        .filter(|pool| pool.is_here())
        .cloned()
        .collect();
    let (store_errors, reload_refused) = (
        api.pools.store_errors(),
        api.pools.refused_reload().is_some(),
    );
    // Thousands of pools take long enough to delay the pools that share this thread.
    let text =
        tokio::task::spawn_blocking(move || render(&pools, store_errors, reload_refused)).await;
    (
        [(
            header::CONTENT_TYPE,
            "text/plain; version=0.0.4; charset=utf-8",
        )],
        text.unwrap_or_default(),
    )
}
