//! Carries a trace to other nodes: in the headers of their calls, and through the log.
//!
//! A request's envelope names the span that proposed it. That is no part of the state: each node only
//! remembers for a while which request last changed a VM or a service, so that what it then does
//! about them can join that request's trace.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use ignite_node_common::system::now_ms;
use ignite_proto::store::{Request, request::Command};
use ignite_swarm::{Change, VmView};
use ignite_trace::{HEADER, Span, Traced, Within};
use prost::Message;
use tonic::codegen::http;
use tonic::server::NamedService;
use tonic::service::Interceptor;
use tower::Service;

/// What comes later than this after a request is not put down to it.
const LIFETIME: Duration = Duration::from_secs(300);
const GENERATION: usize = 8192;

/// The leader's span for an encoded request, from its arrival until it is committed and applied.
pub(crate) fn commit_span(request: &[u8]) -> Span {
    let request = ignite_trace::is_on().then(|| Request::decode(request).ok()).flatten();
    request.map(|it| Span::remote(&it.trace_parent).child(&"commit")).unwrap_or_default()
}

/// None for an old request, which a node applies as it catches up.
pub(crate) fn proposer_of(request: &Request) -> Span {
    let is_recent = || now_ms().abs_diff(request.time) < LIFETIME.as_millis() as u64;
    Some(Span::remote(&request.trace_parent))
        .filter(|it| !it.is_none() && is_recent())
        .unwrap_or_default()
}

/// False for the commands that only follow from others, and may serve many of them at once.
pub(crate) fn is_cause(request: &Request) -> bool {
    ignite_trace::is_on()
        && !matches!(request.command, Some(Command::Plan(_) | Command::ReportVms(_)))
}

/// The newer generation comes first. When it is full, the older is forgotten.
type Generations = [HashMap<Vec<u8>, (Instant, Span)>; 2];

/// The request that last changed each VM and service, by their ids.
#[derive(Default)]
pub struct Causes(Mutex<Generations>);

impl Causes {
    fn generations(&self) -> MutexGuard<'_, Generations> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn note(&self, changes: &[Change], proposer: &Span) {
        let [newer, older] = &mut *self.generations();
        for id in changes.iter().filter_map(Change::vm_or_service) {
            if newer.len() >= GENERATION {
                *older = std::mem::take(newer);
            }
            newer.insert(id.to_vec(), (Instant::now(), proposer.clone()));
        }
    }

    /// The latest cause among those of these VMs or services.
    pub fn of(&self, ids: &[&str]) -> Span {
        if !ignite_trace::is_on() {
            return Span::default();
        }
        let generations = self.generations();
        let known =
            generations.iter().flat_map(|it| ids.iter().filter_map(|id| it.get(id.as_bytes())));
        let latest =
            known.max_by_key(|(time, _)| time).filter(|(time, _)| time.elapsed() < LIFETIME);
        latest.map(|(_, span)| span.clone()).unwrap_or_default()
    }

    pub fn of_vm(&self, view: &VmView) -> Span {
        self.of(&[view.id(), &view.replica().service_id])
    }
}

/// Names a VM in a span.
pub fn about(span: Span, view: &VmView) -> Span {
    span.with("ignite.vm.name", &view.vm.name).with("ignite.vm.id", view.id())
}

/// Gives a call the current span as its parent.
#[derive(Clone, Copy)]
pub struct PassOn;

impl Interceptor for PassOn {
    fn call(&mut self, mut call: tonic::Request<()>) -> tonic::Result<tonic::Request<()>> {
        if let Some(parent) = Span::current().trace_parent().and_then(|it| it.parse().ok()) {
            call.metadata_mut().insert(HEADER, parent);
        }
        Ok(call)
    }
}

/// The span that a call's headers name as its parent.
pub fn caller_of<B>(call: &http::Request<B>) -> Span {
    let header = call.headers().get(HEADER).and_then(|it| it.to_str().ok());
    header.map(Span::remote).unwrap_or_default()
}

/// Serves each call that has a parent within a span.
#[derive(Clone)]
pub(crate) struct Follow<S>(pub S);

impl<S: NamedService> NamedService for Follow<S> {
    const NAME: &str = S::NAME;
}

impl<B, S: Service<http::Request<B>>> Service<http::Request<B>> for Follow<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = Within<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, call: http::Request<B>) -> Self::Future {
        let span = match caller_of(&call) {
            none if none.is_none() => none,
            caller => caller.answer(call.uri().path(), Instant::now()),
        };
        self.0.call(call).within(span)
    }
}
