//! Logs, spans, and the metrics that belong to no one pool.

#[cfg(feature = "otel")]
mod otlp;
#[cfg_attr(not(feature = "otel"), path = "no_spans.rs")]
mod spans;

use std::io::IsTerminal;
use std::sync::LazyLock;

use prometheus_client::metrics::histogram::Histogram;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub use self::spans::{Span, Trace, Tracing};

const BUCKETS: [f64; 12] = [
    0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0,
];

/// Seconds from when a poll was due until it was made.
pub static POLL_LATENESS: LazyLock<Histogram> = LazyLock::new(|| Histogram::new(BUCKETS));
/// Seconds from a webhook's arrival until the provider call that it caused at once.
pub static DECISION_LATENCY: LazyLock<Histogram> = LazyLock::new(|| Histogram::new(BUCKETS));

/// Only Muster's own lines are logged, at any level: libraries log URLs and headers, which hold secrets.
pub fn start_logging(as_json: bool) {
    let level = std::env::var("MUSTER_LOG")
        .ok()
        .filter(|level| !level.is_empty());
    let level = level
        .and_then(|level| level.parse().ok())
        .unwrap_or(LevelFilter::INFO);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .log_internal_errors(false)
        .with_target(false);
    let lines = match as_json {
        true => lines.json().flatten_event(true).boxed(),
        false => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
    };
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("muster", level))
        .init();
}
