//! What is sent, and how often, to a stand-in for a node that fails on cue.

use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http_body_util::BodyExt;
use ignite_client::api::ErrorReason;
use ignite_client::{Builder, Client, Code, ErrorKind, Host};
use ignite_proto::details::Details;
use tempfile::TempDir;
use tokio::net::UnixListener;
use tokio_stream::wrappers::UnixListenerStream;
use tokio_util::io::StreamReader;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::transport::Server;
use tonic::{Status, Streaming};
use tonic_prost::ProstCodec;
use tower::service_fn;

#[derive(Default)]
struct Script {
    /// The answers to the next calls. After these it answers with an empty message.
    failures: Vec<Status>,
    /// The request id of each call that arrived whole, but for the client's greeting.
    seen: Vec<String>,
}

struct Node {
    dir: TempDir,
    script: Arc<Mutex<Script>>,
}

impl Node {
    fn failing(failures: Vec<Status>) -> Self {
        let script = Arc::new(Mutex::new(Script { failures, seen: Vec::new() }));
        Self { dir: tempfile::tempdir().unwrap(), script }
    }

    fn listen(self) -> Self {
        let listener = UnixListener::bind(self.dir.path().join("socket")).unwrap();
        let script = self.script.clone();
        let service = service_fn(move |request| answer(script.clone(), request));
        let incoming = UnixListenerStream::new(listener);
        tokio::spawn(Server::builder().serve_with_incoming(service, incoming));
        self
    }

    fn client(&self) -> Builder {
        Client::builder().hosts([Host::Socket(self.dir.path().join("socket"))])
    }

    fn seen(&self) -> Vec<String> {
        self.script.lock().unwrap().seen.clone()
    }
}

async fn answer(
    script: Arc<Mutex<Script>>,
    request: Request<Body>,
) -> Result<Response<Body>, Infallible> {
    let id = request.headers().get("x-request-id").map(|id| id.to_str().unwrap().to_owned());
    let handler = service_fn(move |request: tonic::Request<Streaming<()>>| {
        let (script, id) = (script.clone(), id.clone());
        async move {
            request.into_inner().try_collect::<()>().await?;
            let mut script = script.lock().unwrap();
            let failure = id.as_ref().and_then(|_| script.failures.pop());
            script.seen.extend(id);
            failure.map_or(Ok(tonic::Response::new(())), Err)
        }
    });
    // As in a node, a cancelled stream is not one that has ended.
    let request = request.map(|body| body.map_err(|_| Status::aborted("cancelled")));
    let mut grpc = tonic::server::Grpc::new(ProstCodec::<(), ()>::default());
    Ok(grpc.client_streaming(handler, request).await)
}

fn unavailable(reason: ErrorReason) -> Status {
    Details { reason, ..Details::default() }.into_status(Code::Unavailable, "not now".into())
}

#[tokio::test]
async fn a_read_is_sent_again_under_one_id() {
    let node = Node::failing(vec![unavailable(ErrorReason::NoQuorum); 2]).listen();
    node.client().connect().await.unwrap().get_vm("db").await.unwrap();
    let seen = node.seen();
    assert_eq!(seen, [&*seen[0]; 3]);
}

#[tokio::test]
async fn a_write_is_sent_once_and_its_error_says_what_is_known() {
    let reasons = [ErrorReason::OutcomeUnknown, ErrorReason::NoQuorum, ErrorReason::Unspecified];
    let node = Node::failing(reasons.into_iter().rev().map(unavailable).collect()).listen();
    let client = node.client().connect().await.unwrap();
    for (reason, is_unknown) in reasons.into_iter().zip([true, false, true]) {
        let error = client.stop_vm("db").await.unwrap_err();
        assert_eq!((error.reason(), error.is_outcome_unknown()), (reason, is_unknown));
        assert_eq!(error.request_id(), node.seen().last().map(String::as_str));
    }
    assert_eq!(node.seen().len(), reasons.len());
}

#[tokio::test]
async fn a_refusal_is_final_and_retries_can_be_turned_off() {
    let node = Node::failing(vec![unavailable(ErrorReason::NoQuorum), Status::not_found("no")]);
    let node = node.listen();
    let client = node.client().connect().await.unwrap().with_request_id("mine-1").unwrap();
    assert!(client.get_vm("db").await.unwrap_err().is_not_found());
    let client = node.client().retry_for(Duration::ZERO).connect_lazily();
    assert!(client.with_request_id("mine-2").unwrap().get_vm("db").await.is_err());
    assert_eq!(node.seen(), ["mine-1", "mine-2"]);
    assert_eq!(client.with_request_id("a b").unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[tokio::test]
async fn a_write_waits_for_a_node_to_start() {
    let node = Node::failing(Vec::new());
    let error = node.client().connect().await.unwrap_err();
    assert!(error.kind() == ErrorKind::NoDaemon && !error.is_outcome_unknown());

    let client = node.client().connect_lazily();
    let mut stop = Box::pin(client.stop_vm("db"));
    assert!(tokio::time::timeout(Duration::from_millis(50), &mut stop).await.is_err());
    let node = node.listen();
    stop.await.unwrap();
    assert_eq!(node.seen().len(), 1);
}

#[tokio::test]
async fn an_upload_whose_source_fails_does_not_arrive_whole() {
    let node = Node::failing(Vec::new()).listen();
    let client = node.client().connect().await.unwrap();
    let parts = [Ok(Bytes::from("start")), Err(io::Error::other("bad sector"))];
    let broken = client.upload_kernel(StreamReader::new(stream::iter(parts))).await;
    assert_eq!(broken.unwrap_err().kind(), ErrorKind::Io);
    client.with_request_id("whole").unwrap().upload_kernel(&b"all"[..]).await.unwrap();
    assert_eq!(node.seen(), ["whole"]);
}

#[tokio::test]
async fn a_stream_that_ends_with_no_result_is_a_failure() {
    let node = Node::failing(Vec::new()).listen();
    let client = node.client().connect().await.unwrap();
    let teleport = client.migrate_vm("db").await.unwrap();
    assert!(teleport.finish().await.unwrap_err().is_outcome_unknown());
    let process = client.attach_vm("db", stream::empty()).await.unwrap();
    assert_eq!(process.finish(0).await.unwrap_err().kind(), ErrorKind::ConnectionLost);
}
