//! Carries a trace from process to process, as a W3C `traceparent`.
//!
//! Without a collector, spans only lend their fields to log lines.

use std::collections::HashMap;

use opentelemetry::global::get_text_map_propagator;
use opentelemetry::trace::{Status, TraceContextExt};
use tally_types::Error;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::{Request, ShardRequest, StreamRequest};

/// The name of the HTTP header and of the gRPC metadata.
pub const HEADER: &str = "traceparent";

/// Puts a span that has not been entered under a caller's, and fills in its field `trace_id`.
///
/// A missing or malformed `traceparent` starts a new trace.
pub fn join(span: &Span, traceparent: Option<&str>) {
    let caller = traceparent.map(|parent| {
        let fields = HashMap::from([(HEADER.to_string(), parent.to_string())]);
        get_text_map_propagator(|propagator| propagator.extract(&fields))
    });
    if let Some(caller) = &caller {
        // This fails only when there is no collector.
        _ = span.set_parent(caller.clone());
    }

    // Without a collector the span has no trace of its own, and the caller's id serves.
    let own = span.context();
    let mut contexts = std::iter::once(&own).chain(&caller);
    if let Some(known) = contexts.find(|context| context.span().span_context().is_valid()) {
        span.record("trace_id", tracing::field::display(known.span().span_context().trace_id()));
    }
}

/// The `traceparent` for a call that is made now, if it is part of a trace.
pub fn current() -> Option<String> {
    let context = Span::current().context();
    let mut fields = HashMap::new();
    get_text_map_propagator(|propagator| propagator.inject_context(&context, &mut fields));
    fields.remove(HEADER)
}

/// The span that `make` gives, but only inside another: background work starts no trace.
pub fn nested(make: impl FnOnce() -> Span) -> Span {
    if Span::current().is_none() { Span::none() } else { make() }
}

/// Marks a span as failed, with the error's name only: its message may quote data.
pub fn fail(span: &Span, error: &Error) {
    span.set_status(Status::error(error.code.name()));
}

impl Request {
    /// The name of the span in which a node serves it.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Request::Catalog(_) => "catalog",
            Request::Shard { request: ShardRequest::Insert { .. }, .. } => "insert",
            Request::Shard { request: ShardRequest::Rehearse { .. }, .. } => "rehearse",
            Request::Shard { request: ShardRequest::Commit { .. }, .. } => "commit",
            Request::Shard { request: ShardRequest::FindToken { .. }, .. } => "find token",
            _ => "request",
        }
    }
}

impl StreamRequest {
    /// The name of the span in which a node serves it.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            StreamRequest::Query(_) => "fragment",
            StreamRequest::Stage { .. } => "stage",
            StreamRequest::Store { .. } => "store",
            _ => "request",
        }
    }

    pub(crate) fn query_id(&self) -> Option<&str> {
        if let StreamRequest::Query(fragment) = self { Some(&fragment.query_id) } else { None }
    }
}
