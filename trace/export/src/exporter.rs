//! OTLP over gRPC or HTTP, with the TLS that the log drivers use.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use hyper_util::rt::TokioIo;
use opentelemetry_otlp::{Protocol, WithExportConfig, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::{OTelSdkError, OTelSdkResult};
use opentelemetry_sdk::trace::{SpanData, SpanExporter};
use reqwest::redirect;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};

use crate::settings::Settings;

/// For one batch, with its retries.
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub struct Exporter {
    otlp: opentelemetry_otlp::SpanExporter,
    /// Never dropped, since that would wait for a resolver that hangs.
    runtime: &'static Runtime,
    is_failing: AtomicBool,
}

impl Exporter {
    pub fn new(settings: &Settings) -> Result<Self> {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("traces").enable_all().build()?;
        let runtime: &Runtime = Box::leak(Box::new(runtime));
        let (_entered, otlp) = (runtime.enter(), opentelemetry_otlp::SpanExporter::builder());
        let otlp = if settings.is_grpc {
            otlp.with_tonic().with_channel(channel(settings)?).build()?
        } else {
            let otlp = otlp.with_http().with_protocol(Protocol::HttpBinary);
            otlp.with_endpoint(settings.url.as_str()).with_http_client(client(settings)?).build()?
        };
        Ok(Self { otlp, runtime, is_failing: AtomicBool::new(false) })
    }
}

impl SpanExporter for Exporter {
    /// It blocks the queue's own thread.
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let sending = async { tokio::time::timeout(TIMEOUT, self.otlp.export(batch)).await };
        let sent = self.runtime.block_on(sending).unwrap_or(Err(OTelSdkError::Timeout(TIMEOUT)));
        match (&sent, self.is_failing.swap(sent.is_err(), Ordering::Relaxed)) {
            (Err(error), false) => tracing::warn!("traces are being lost: {error}"),
            (Ok(()), true) => tracing::info!("traces reach their collector again"),
            _ => {}
        }
        sent
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.otlp.set_resource(resource);
    }
}

fn client(Settings { url, tls, .. }: &Settings) -> Result<reqwest::Client> {
    let tls = match url.scheme() {
        "https" => ignite_logging::tls::configure(tls)?,
        // It needs some settings, and reading the host's authorities takes long.
        _ => ignite_logging::tls::builder()?
            .with_root_certificates(rustls::RootCertStore::empty())
            .with_no_client_auth(),
    };
    let client = reqwest::Client::builder().no_proxy().redirect(redirect::Policy::none());
    Ok(client.tls_backend_preconfigured(tls).build()?)
}

fn channel(Settings { url, tls, .. }: &Settings) -> Result<Channel> {
    let endpoint = Endpoint::from_shared(url.origin().ascii_serialization())?;
    // Or one connection that hangs would take every later batch with it.
    let endpoint = endpoint.connect_timeout(TIMEOUT).http2_keep_alive_interval(TIMEOUT * 30);
    if url.scheme() == "http" {
        return Ok(endpoint.connect_lazy());
    }
    let mut tls = ignite_logging::tls::configure(tls)?;
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
    let (name, port) = (ServerName::try_from(host)?, url.port().unwrap_or(443));
    let tls = TlsConnector::from(Arc::new(tls));
    Ok(endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
        let (tls, name) = (tls.clone(), name.clone());
        async move {
            let tcp = TcpStream::connect((name.to_str().into_owned(), port)).await?;
            tcp.set_nodelay(true)?;
            io::Result::Ok(TokioIo::new(tls.connect(name, tcp).await?))
        }
    })))
}
