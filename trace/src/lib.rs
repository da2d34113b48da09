//! Spans for OpenTelemetry. Until a tracer is [installed](install), none is made.
//!
//! They are kept apart from the log's `tracing`, so a span holds only what is put in it by name. Never
//! put in an error's message, or anything else that may quote a secret or a guest's environment.

mod future;

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::OnceLock;
use std::time::{Instant, SystemTime};

use opentelemetry::global::BoxedTracer;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanBuilder, SpanKind, Status, TraceContextExt, Tracer};
use opentelemetry::{Context, ContextGuard, KeyValue};

pub use self::future::{Traced, Within};

/// The W3C header that names a call's parent span.
pub const HEADER: &str = "traceparent";
/// Today's version has 55.
const MAX_HEADER_BYTES: usize = 128;

struct Installed {
    tracer: BoxedTracer,
    propagator: Box<dyn TextMapPropagator + Send + Sync>,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

/// Turns tracing on, for the rest of the process's life.
pub fn install(tracer: BoxedTracer, propagator: Box<dyn TextMapPropagator + Send + Sync>) {
    INSTALLED.get_or_init(|| Installed { tracer, propagator });
}

pub fn is_on() -> bool {
    INSTALLED.get().is_some()
}

/// Begins a child of the [current](Span::current) span.
pub fn span(name: &str) -> Span {
    Span::current().child(&name)
}

/// A span, or by default none, on which every method does nothing. It ends with its last clone.
#[derive(Clone, Default)]
pub struct Span(Option<Context>);

impl Span {
    /// The one that this thread has [entered](Span::enter), or that this future runs [`Within`].
    pub fn current() -> Self {
        Self(is_on().then(Context::current).filter(Context::has_active_span))
    }

    /// Stands for a span of another process. What is no valid `traceparent` gives none.
    pub fn remote(trace_parent: &str) -> Self {
        let installed = INSTALLED.get();
        let installed = installed.filter(|_| (1..=MAX_HEADER_BYTES).contains(&trace_parent.len()));
        let context = installed.map(|it| {
            let headers = HashMap::from([(HEADER.to_owned(), trace_parent.to_owned())]);
            it.propagator.extract_with_context(&Context::new(), &headers)
        });
        Self(context.filter(Context::has_active_span))
    }

    /// What [`Span::remote`] takes.
    pub fn trace_parent(&self) -> Option<String> {
        let (context, mut headers) = (self.0.as_ref()?, HashMap::new());
        INSTALLED.get()?.propagator.inject_context(context, &mut headers);
        headers.remove(HEADER)
    }

    pub fn is_none(&self) -> bool {
        self.0.is_none()
    }

    pub fn child(&self, name: &dyn Display) -> Self {
        if self.is_none() { Self::default() } else { self.child_or_root(name) }
    }

    /// A child that began a while ago.
    pub fn child_since(&self, name: &dyn Display, began: Instant) -> Self {
        if self.is_none() {
            Self::default()
        } else {
            self.begin(name, SpanKind::Internal, Some(began))
        }
    }

    /// For work that is worth a trace of its own, if it is part of none.
    pub fn child_or_root(&self, name: &dyn Display) -> Self {
        self.begin(name, SpanKind::Internal, None)
    }

    /// As [`Span::child_or_root`], for the serving of a gRPC call.
    pub fn answer(&self, path: &str, began: Instant) -> Self {
        let name = format_args!("{:.96}", path.trim_start_matches('/'));
        self.begin(&name, SpanKind::Server, Some(began)).with("rpc.system", "grpc")
    }

    fn begin(&self, name: &dyn Display, kind: SpanKind, began: Option<Instant>) -> Self {
        Self(INSTALLED.get().map(|Installed { tracer, .. }| {
            let mut span = SpanBuilder::from_name(name.to_string()).with_kind(kind);
            span.start_time = began.map(wall_time);
            let parent = self.0.clone().unwrap_or_default();
            parent.with_span(tracer.build_with_context(span, &parent))
        }))
    }

    #[must_use]
    pub fn with(self, key: &'static str, text: &str) -> Self {
        if let Some(context) = &self.0 {
            context.span().set_attribute(KeyValue::new(key, text.to_owned()));
        }
        self
    }

    pub fn count(&self, key: &'static str, number: u64) {
        if let Some(context) = &self.0 {
            context.span().set_attribute(KeyValue::new(key, number.try_into().unwrap_or(i64::MAX)));
        }
    }

    /// `kind` is one of a few words, such as a gRPC code.
    pub fn fail(&self, kind: &dyn std::fmt::Debug) {
        if let Some(context) = &self.0 {
            context.span().set_attribute(KeyValue::new("error.type", format!("{kind:?}")));
            context.span().set_status(Status::error(""));
        }
    }

    /// Ends it, whatever clones it has.
    pub fn end_at(&self, time: Instant) {
        if let Some(context) = &self.0 {
            context.span().end_with_timestamp(wall_time(time));
        }
    }

    /// Makes it current on this thread, until the guard is dropped.
    #[must_use]
    pub fn enter(&self) -> Option<ContextGuard> {
        self.0.clone().map(Context::attach)
    }
}

fn wall_time(past: Instant) -> SystemTime {
    SystemTime::now() - past.elapsed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn with_no_tracer_nothing_is_made_or_passed_on() {
        let given = Span::remote("00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01");
        let spans =
            [given.child_or_root(&"a"), given.answer("/b", Instant::now()), span("c"), given];
        assert!(spans.iter().all(|span| span.is_none() && span.trace_parent().is_none()));
    }
}
