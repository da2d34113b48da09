//! Two endpoints on loopback that trust each other, and a log to move between them.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use ignite_teleport::{
    Companion, CompanionSink, Endpoint, Error, Observer, Offer, Options, Progress, Receiver,
    Report, Sender, Source, Target, Tuning, VmError,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_util::sync::CancellationToken;

pub const NAME: &str = "node.test";
pub const OPTIONS: Options =
    Options { max_blackout: Duration::from_millis(50), max_bandwidth: None, verify: true };

pub fn offer() -> Offer {
    Offer { teleport_id: "t1".into(), vm_id: "v1".into(), engine: "any".into() }
}

/// A self-signed certificate, and settings that show it and trust only it.
pub fn identity() -> (CertificateDer<'static>, ServerConfig, ClientConfig) {
    let made = rcgen::generate_simple_self_signed([NAME.to_owned()]).unwrap();
    let certificate = made.cert.der().clone();
    let key = PrivateKeyDer::try_from(made.signing_key.serialize_der()).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    #[expect(deprecated, reason = "ring is the one provider that is built")]
    let ring = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone().into(), ring.clone())
        .build()
        .unwrap();
    let server = ServerConfig::builder_with_provider(ring.clone())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier)
        .with_single_cert(vec![certificate.clone()], key.clone_key());
    let client = ClientConfig::builder_with_provider(ring)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_client_auth_cert(vec![certificate.clone()], key);
    (certificate, server.unwrap(), client.unwrap())
}

pub struct Nodes {
    pub source: Endpoint,
    pub target: Endpoint,
    /// Where the source sends its packets.
    pub target_addr: SocketAddr,
    pub tls: ClientConfig,
    certificate: CertificateDer<'static>,
}

/// What became of a teleport on each side. The connection is still open.
pub struct Outcome {
    pub sent: Result<Report, Error>,
    pub received: Result<(), Error>,
    pub sender: Sender,
    pub receiver: Receiver,
}

impl Nodes {
    pub fn new() -> Self {
        Self::tuned(Tuning { connections: 1, offload: true })
    }

    pub fn tuned(tuning: Tuning) -> Self {
        let (certificate, server, tls) = identity();
        let bind = || Endpoint::bind(([127, 0, 0, 1], 0).into(), server.clone(), tuning).unwrap();
        let (source, target) = (bind(), bind());
        Self { target_addr: target.local_addr(), source, target, tls, certificate }
    }

    pub async fn offer(&self) -> Result<Sender, Error> {
        self.source
            .offer(self.target_addr, self.tls.clone(), NAME, offer(), Duration::from_secs(8))
            .await
    }

    pub async fn handshake(&self) -> Result<Receiver, Error> {
        let receiver = self.target.accept().await.unwrap().handshake().await?.unwrap();
        assert_eq!(receiver.peer_certificate(), &self.certificate);
        assert_eq!(receiver.offer(), &offer());
        Ok(receiver)
    }

    pub async fn teleport(
        &self,
        (source, target): (Source, Target),
        options: Options,
        progress: impl Fn(Progress) + Send + Sync + 'static,
        cancel: CancellationToken,
    ) -> Outcome {
        let send = async {
            let mut sender = self.offer().await.unwrap();
            (sender.send(source, options, Arc::new(Watcher(progress)), cancel).await, sender)
        };
        let receive = async {
            let mut receiver = self.handshake().await.unwrap();
            let let_helpers_in = async {
                while let Some(helper) = self.target.accept().await {
                    assert!(helper.handshake().await.unwrap().is_none());
                }
                std::future::pending().await
            };
            let received = tokio::select! {
                received = receiver.receive(target) => received,
                never = let_helpers_in => never,
            };
            (received, receiver)
        };
        let ((sent, sender), (received, receiver)) = tokio::join!(send, receive);
        Outcome { sent, received, sender, receiver }
    }
}

struct Watcher<F>(F);

impl<F: Fn(Progress) + Send + Sync> Observer for Watcher<F> {
    fn progress(&self, progress: Progress) {
        self.0(progress);
    }

    fn before_pause(&self) -> BoxFuture<'_, Result<(), VmError>> {
        Box::pin(async { Ok(()) })
    }
}

impl Outcome {
    /// Checks that both sides succeeded, and ends the conversation as after a handover.
    pub async fn complete(mut self) -> Report {
        assert!(self.sent.is_ok() && self.received.is_ok(), "{:?} {:?}", self.sent, self.received);
        let (report, now) = (self.sent.unwrap(), Instant::now());
        let (resumed, ()) =
            tokio::join!(self.sender.resumed(&report), self.receiver.report_resumed(now));
        // The target's count is rounded down to a microsecond.
        assert!(resumed.unwrap() + Duration::from_micros(1) >= now, "the blackout is understated");
        report
    }
}

/// A log that gains a line each time it has been read to its end, and one as it is frozen.
#[derive(Default)]
pub struct Log(Mutex<LogState>);

#[derive(Default)]
struct LogState {
    chunks: Vec<Vec<u8>>,
    unread: VecDeque<Vec<u8>>,
    frozen: bool,
}

impl LogState {
    fn grow(&mut self) {
        if !self.frozen {
            let line = format!("line {}", self.chunks.len()).into_bytes();
            self.chunks.push(line.clone());
            self.unread.push_back(line);
        }
    }
}

impl Log {
    pub fn chunks(&self) -> Vec<Vec<u8>> {
        self.0.lock().unwrap().chunks.clone()
    }

    pub fn is_frozen(&self) -> bool {
        self.0.lock().unwrap().frozen
    }
}

impl Companion for Log {
    fn next_chunk(&self) -> io::Result<Vec<u8>> {
        let mut log = self.0.lock().unwrap();
        Ok(log.unread.pop_front().unwrap_or_else(|| {
            log.grow();
            Vec::new()
        }))
    }

    fn freeze(&self) {
        let mut log = self.0.lock().unwrap();
        log.grow();
        assert!(!std::mem::replace(&mut log.frozen, true), "frozen twice");
    }

    fn thaw(&self) {
        assert!(std::mem::take(&mut self.0.lock().unwrap().frozen), "thawed while not frozen");
    }
}

impl CompanionSink for Log {
    fn append(&self, chunk: &[u8]) -> io::Result<()> {
        self.0.lock().unwrap().chunks.push(chunk.to_vec());
        Ok(())
    }
}
