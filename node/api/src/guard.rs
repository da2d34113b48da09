//! What every call goes through: it gets a request id, is allowed or refused, and is logged,
//! counted and traced.

use std::task::{Context, Poll};
use std::time::Instant;

use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use hyper::header::HeaderValue;
use hyper::{Request, Response};
use ignite_node_cluster::identity::Remote;
use ignite_node_cluster::traces::caller_of;
use ignite_node_common::error::{Error, Result};
use ignite_node_common::metrics::METRICS;
use ignite_node_common::system::random;
use ignite_proto::api::ErrorReason;
use ignite_trace::Traced;
use tonic::body::Body;
use tonic::{Code, Status};
use tower::{Service, ServiceExt};
use tracing::{Instrument, Span};

use crate::handler::Api;

const REQUEST_ID: &str = "x-request-id";
const MAX_ID_BYTES: usize = 64;

/// All that a read-only client may call, besides health and reflection. None of it changes anything,
/// reaches a guest's files or gives a key.
const READS: [&str; 28] = [
    "EventService/WatchEvents",
    "ImageService/GetImage",
    "ImageService/GetImageHistory",
    "ImageService/ListImages",
    "NetworkService/GetNetwork",
    "NetworkService/ListNetworks",
    "NodeService/GetNode",
    "NodeService/ListNodes",
    "SecretService/GetSecret",
    "SecretService/ListSecrets",
    "ServiceService/GetService",
    "ServiceService/ListServices",
    "ServiceService/StreamServiceLogs",
    "ServiceService/WatchDeploy",
    "StackService/ListStacks",
    "SwarmService/GetDiskUsage",
    "SwarmService/GetInfo",
    "SwarmService/HashState",
    "SwarmService/ListClientCerts",
    "VmService/GetVm",
    "VmService/GetVmStats",
    "VmService/ListProcesses",
    "VmService/ListSnapshots",
    "VmService/ListVms",
    "VmService/StreamLogs",
    "VmService/WaitVm",
    "VolumeService/GetVolume",
    "VolumeService/ListVolumes",
];

fn is_read(path: &str) -> bool {
    match path.strip_prefix("/ignite.v1.") {
        Some(method) => READS.contains(&method),
        None => ["/grpc.health.", "/grpc.reflection."].iter().any(|it| path.starts_with(it)),
    }
}

#[derive(Clone, Copy)]
pub enum Door {
    /// Whoever can open it is an administrator.
    Socket,
    Tls,
}

#[derive(Clone)]
pub struct Guard<S> {
    pub api: Api,
    pub door: Door,
    pub inner: S,
}

impl<S> Service<Request<Body>> for Guard<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Future: Send> + Clone + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let (Self { api, door, inner }, began) = (self.clone(), Instant::now());
        let (id, path) = (request_id(&request), request.uri().path().to_owned());
        let (method, client) = (format!("{:.64}", method_of(&path)), tracing::field::Empty);
        let span = tracing::info_span!("call", request_id = id, method, client);
        let remote = request.extensions().get::<Remote>().cloned();
        let status = Status::cancelled("the caller has gone");
        let trace = ignite_trace::Span::default();
        let mut account =
            Account { path, began, span: span.clone(), trace, is_allowed: false, status };
        let call = async move {
            let allowed = match door {
                Door::Socket => Ok(()),
                Door::Tls => authorize(&api, remote, &account.path).await,
            };
            account.is_allowed = allowed.is_ok();
            // Neither strangers nor health checks fill the collector.
            if account.is_allowed && account.path.starts_with("/ignite.v1.") {
                let trace = caller_of(&request).answer(&account.path, began);
                account.trace = trace.with("ignite.request.id", &id);
            }
            let mut response = match allowed {
                Ok(()) => {
                    inner
                        .oneshot(request.map(fail_if_cancelled))
                        .within(account.trace.clone())
                        .await?
                }
                Err(refusal) => Status::from(refusal).into_http(),
            };
            // A status among the headers is a failure. A stream logs a later one itself.
            account.status = Status::from_header_map(response.headers()).unwrap_or(Status::ok(""));
            drop(account);
            if let Ok(id) = HeaderValue::try_from(id) {
                response.headers_mut().insert(REQUEST_ID, id);
            }
            Ok(response)
        };
        Box::pin(call.instrument(span))
    }
}

/// tonic takes a cancelled stream of requests for one that has ended, and so would pass off part of
/// an upload as the whole.
fn fail_if_cancelled(requests: Body) -> Body {
    Body::new(requests.map_err(|status| match status.code() {
        Code::Cancelled => Status::aborted("the caller cancelled the call"),
        _ => status,
    }))
}

fn method_of(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// The caller's own, if it gave one that is safe to log.
fn request_id(request: &Request<Body>) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.:".contains(c);
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok());
    let given =
        given.filter(|id| (1..=MAX_ID_BYTES).contains(&id.len()) && id.chars().all(is_plain));
    given.map_or_else(|| hex::encode(random::<8>()), String::from)
}

async fn authorize(api: &Api, remote: Option<Remote>, path: &str) -> Result<()> {
    let Some(Remote::Client(key)) = remote else {
        let message = "this needs a certificate from `ignite swarm client-cert`";
        return Err(Error::new(Code::Unauthenticated, message));
    };
    let cluster = &api.member()?.cluster;
    if !is_read(path) {
        // A node that is behind or cut off may not have heard of a revocation.
        cluster.read().await?;
    }
    let client = cluster.find_client(&key).await?;
    Span::current().record("client", &client.name);
    if client.read_only && !is_read(path) {
        let message = format!("the certificate {} is read-only", client.name);
        return Err(Error::denied(message).because(ErrorReason::ReadOnly));
    }
    Ok(())
}

/// Logs and counts a call when dropped, so that a caller cannot hide a change by hanging up.
struct Account {
    path: String,
    began: Instant,
    span: Span,
    trace: ignite_trace::Span,
    is_allowed: bool,
    status: Status,
}

impl Drop for Account {
    fn drop(&mut self) {
        let (code, took) = (self.status.code(), self.began.elapsed());
        if code != Code::Ok {
            self.trace.fail(&code);
        }
        // Only our own names become labels, and a stranger cannot fill the log.
        let is_ours = self.is_allowed && !matches!(code, Code::Unimplemented | Code::Cancelled);
        let method = if is_ours { method_of(&self.path) } else { "other" };
        METRICS.api_calls.with_label_values(&[method, &format!("{code:?}")]).inc();
        METRICS.api_time.observe(took.as_secs_f64());
        let (ms, error) =
            (took.as_millis() as u64, Some(self.status.message()).filter(|it| !it.is_empty()));
        if is_read(&self.path) || !self.is_allowed && code != Code::PermissionDenied {
            tracing::debug!(parent: &self.span, ?code, ms, error, "answered");
        } else {
            tracing::info!(parent: &self.span, ?code, ms, error, "answered");
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use futures_util::stream;
    use http_body_util::StreamBody;
    use hyper::body::Frame;

    use super::*;

    #[tokio::test]
    async fn a_cancelled_upload_is_not_one_that_has_ended() {
        let frames = [Ok(Frame::data(Bytes::from("part"))), Err(Status::cancelled("reset"))];
        let requests = fail_if_cancelled(Body::new(StreamBody::new(stream::iter(frames))));
        assert_eq!(requests.collect().await.unwrap_err().code(), Code::Aborted);
    }
}
