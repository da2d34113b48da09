//! Two endpoints on loopback that trust each other, and a log to move between them.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ignite_teleport::{
    Companion, CompanionSink, Endpoint, Error, Offer, Options, Progress, Receiver, Report, Sender,
    Source, Target,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_util::sync::CancellationToken;

pub const NAME: &str = "node.test";
pub const OPTIONS: Options =
    Options { max_blackout: Duration::from_millis(50), max_bandwidth: None };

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
        let (certificate, server, tls) = identity();
        let bind = || Endpoint::bind(([127, 0, 0, 1], 0).into(), server.clone()).unwrap();
        let (source, target) = (bind(), bind());
        Self { target_addr: target.local_addr(), source, target, tls, certificate }
    }

    pub async fn offer(&self) -> Result<Sender, Error> {
        self.source.offer(self.target_addr, self.tls.clone(), NAME, offer()).await
    }

    pub async fn handshake(&self) -> Result<Receiver, Error> {
        let receiver = self.target.accept().await.unwrap().handshake().await?;
        assert_eq!(receiver.peer_certificate(), &self.certificate);
        assert_eq!(receiver.offer(), &offer());
        Ok(receiver)
    }

    pub async fn teleport(
        &self,
        (source, target): (Source, Target),
        options: Options,
        progress: impl Fn(Progress) + Send + Sync,
        cancel: CancellationToken,
    ) -> Outcome {
        let send = async {
            let mut sender = self.offer().await.unwrap();
            (sender.send(source, options, progress, cancel).await, sender)
        };
        let receive = async {
            let mut receiver = self.handshake().await.unwrap();
            (receiver.receive(target).await, receiver)
        };
        let ((sent, sender), (received, receiver)) = tokio::join!(send, receive);
        Outcome { sent, received, sender, receiver }
    }
}

impl Outcome {
    /// Checks that both sides succeeded, and ends the conversation as after a handover.
    pub async fn complete(mut self) -> Report {
        assert!(self.sent.is_ok() && self.received.is_ok(), "{:?} {:?}", self.sent, self.received);
        let (resumed, ()) = tokio::join!(self.sender.resumed(), self.receiver.report_resumed());
        resumed.unwrap();
        self.sent.unwrap()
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
