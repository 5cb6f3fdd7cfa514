//! OpenTelemetry spans. While tracing is off, making one costs a load and a branch.

use std::sync::OnceLock;

use axum::http::HeaderMap;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{
    Span as _, SpanBuilder, SpanContext, SpanKind, Status, TraceContextExt,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_http::HeaderExtractor;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracer;

pub use super::otlp::Tracing;

pub(super) static TRACER: OnceLock<SdkTracer> = OnceLock::new();

/// A span's place in its trace, for making it a parent.
#[derive(Debug, Clone)]
pub struct Trace(Box<SpanContext>);

/// It ends when it is dropped. One that is not sampled holds nothing.
#[derive(Debug, Default)]
pub struct Span(Option<Box<opentelemetry_sdk::trace::Span>>);

impl Span {
    fn start(name: &'static str, kind: SpanKind, parent: impl FnOnce() -> Context) -> Self {
        let span = TRACER.get().map(|tracer| {
            SpanBuilder::from_name(name)
                .with_kind(kind)
                .start_with_context(tracer, &parent())
        });
        Self(span.filter(|span| span.is_recording()).map(Box::new))
    }

    fn under(parent: Option<&Trace>) -> Context {
        parent.map_or_else(Context::new, |Trace(span)| {
            Context::new().with_remote_span_context((**span).clone())
        })
    }

    /// It joins the sender's trace if there is a `traceparent` header.
    pub fn webhook(headers: &HeaderMap) -> Self {
        Self::start("webhook", SpanKind::Server, || {
            TraceContextPropagator::new().extract(&HeaderExtractor(headers))
        })
    }

    /// A decision that no sampled webhook led to may begin a trace of its own.
    pub fn decision(webhook: Option<&Trace>) -> Self {
        Self::start("decision", SpanKind::Internal, || Self::under(webhook))
    }

    pub fn call(name: &'static str, decision: Option<&Trace>) -> Self {
        decision.map_or_else(Self::default, |_| {
            Self::start(name, SpanKind::Client, || Self::under(decision))
        })
    }

    pub fn with(mut self, key: &'static str, value: impl std::fmt::Display) -> Self {
        if let Some(span) = &mut self.0 {
            span.set_attribute(KeyValue::new(key, value.to_string()));
        }
        self
    }

    pub fn end(self, error: Option<&str>) {
        if let (Some(mut span), Some(error)) = (self.0, error) {
            span.set_status(Status::error(error.to_owned()));
        }
    }

    pub fn trace(&self) -> Option<Trace> {
        self.0
            .as_ref()
            .map(|span| Trace(Box::new(span.span_context().clone())))
    }
}
