//! `/metrics`, `/healthz` and `/readyz`, over plain HTTP.

mod gauges;
mod vms;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use ignite_node_api::Daemon;
use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_node_common::metrics::METRICS;
use prometheus::{TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::membership::Membership;

const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// Each connection carries one request.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub async fn listen(address: Option<SocketAddr>) -> Result<Option<TcpListener>> {
    let Some(address) = address else { return Ok(None) };
    TcpListener::bind(address).await.map(Some).context(format!("cannot serve metrics on {address}"))
}

pub async fn serve(listener: Option<TcpListener>, daemon: Arc<Membership>) {
    let Some(listener) = listener else { return };
    let mut connections = JoinSet::new();
    loop {
        if connections.len() == MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let Ok((stream, _)) = listener.accept().await else {
            sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let daemon = daemon.clone();
        let service = service_fn(move |request: hyper::Request<_>| {
            answer(request.uri().path().to_owned(), daemon.clone())
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        connections.spawn(timeout(CONNECTION_LIFETIME, connection));
    }
}

async fn answer(path: String, daemon: Arc<Membership>) -> Result<Response<String>, Infallible> {
    let outcome = match path.as_str() {
        "/metrics" => scrape(daemon).await,
        "/healthz" => Ok("ok\n".into()),
        "/readyz" => <dyn Daemon>::check_ready(&*daemon).await.map(|()| "ok\n".into()),
        _ => Err(Error::new(tonic::Code::NotFound, "try /metrics, /healthz or /readyz")),
    };
    let (status, body) = match outcome {
        Ok(body) => (StatusCode::OK, body),
        Err(error) if error.code == tonic::Code::NotFound => {
            (StatusCode::NOT_FOUND, format!("{error}\n"))
        }
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(TEXT_FORMAT));
    Ok(response)
}

async fn scrape(daemon: Arc<Membership>) -> Result<String> {
    let local = match daemon.layers() {
        Some(layers) => Some((layers.worker.usage().await, layers.member.cluster.state())),
        None => None,
    };
    let render = move || {
        let mut families = [gauges::read(&*daemon)?.gather(), METRICS.registry.gather()].concat();
        if let Some((vms, state)) = local {
            families.extend(vms::read(&state, &vms)?.gather());
        }
        TextEncoder::new().encode_to_string(&families)
    };
    blocking(move || render().map_err(Error::internal)).await
}
