//! TLS 1.3 between nodes, for TCP and QUIC alike. Remote clients meet the same server.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use bytes::Bytes;
use ignite_node_common::error::{Error, Result};
use ignite_proto::store::Identity;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, Resumption, verify_server_cert_signed_by_trust_anchor};
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    CertificateError, CipherSuite, ClientConfig, ConfigBuilder, DigitallySignedStruct, OtherError,
    RootCertStore, ServerConfig, SignatureScheme,
};

use super::{Caller, Token};

pub struct Tls {
    authority: CertificateDer<'static>,
    own: Arc<Own>,
}

/// This node's present certificate, and when it expires if that is known.
#[derive(Debug)]
struct Own(Mutex<(Arc<CertifiedKey>, i64)>);

impl Own {
    fn lock(&self) -> MutexGuard<'_, (Arc<CertifiedKey>, i64)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ResolvesServerCert for Own {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.lock().0.clone())
    }
}

impl ResolvesClientCert for Own {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.lock().0.clone())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

impl Tls {
    pub fn new(identity: &Identity) -> Result<Self> {
        let authority = CertificateDer::from(identity.ca_certificate.to_vec());
        // A joining node has only the hash of the authority's certificate, so that is sent too.
        let chain = vec![identity.certificate.to_vec().into(), authority.clone()];
        let key = PrivatePkcs8KeyDer::from(identity.key.to_vec());
        let own = CertifiedKey::from_der(chain, key.into(), &provider())?;
        Ok(Self { authority, own: Arc::new(Own(Mutex::new((Arc::new(own), 0)))) })
    }

    /// Shows a new certificate for the same key in all handshakes from now on.
    pub fn present(&self, certificate: Bytes, expires_at: i64) {
        let mut own = self.own.lock();
        let chain = vec![certificate.to_vec().into(), self.authority.clone()];
        *own = (Arc::new(CertifiedKey::new(chain, own.0.key.clone())), expires_at);
    }

    pub fn expires_at(&self) -> i64 {
        self.own.lock().1
    }

    /// A client with no certificate gets through, in order to join. Callers check who it is.
    pub fn server(&self) -> Result<ServerConfig> {
        let roots = Arc::new(roots(&self.authority)?);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider())
            .allow_unauthenticated()
            .build()
            .map_err(Error::internal)?;
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(self.own.clone());
        config.send_tls13_tickets = 0;
        Ok(config)
    }

    /// Accepts only a node that holds one of these public keys.
    pub fn client(&self, public_keys: Vec<Bytes>) -> Result<ClientConfig> {
        let trust = Trust::Node { authority: self.authority.clone(), public_keys };
        let mut config = client_builder(trust)?.with_client_cert_resolver(self.own.clone());
        config.resumption = Resumption::disabled();
        Ok(config)
    }
}

/// Accepts any node of the token's swarm, and leaves the authority's certificate in the cell.
pub fn joining_config(token: Token, authority: Arc<OnceLock<Bytes>>) -> Result<ClientConfig> {
    Ok(client_builder(Trust::Token { token, authority })?.with_no_client_auth())
}

#[allow(deprecated, reason = "the other provider needs a large C library")]
pub fn provider() -> Arc<CryptoProvider> {
    let mut provider = crypto::ring::default_provider();
    // Without these instructions, AES-GCM is many times slower than ChaCha20.
    let fastest = match is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq") {
        true => CipherSuite::TLS13_AES_128_GCM_SHA256,
        false => CipherSuite::TLS13_CHACHA20_POLY1305_SHA256,
    };
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != fastest);
    Arc::new(provider)
}

fn roots(authority: &CertificateDer<'_>) -> Result<RootCertStore, rustls::Error> {
    let mut roots = RootCertStore::empty();
    roots.add(authority.clone())?;
    Ok(roots)
}

fn client_builder(
    trust: Trust,
) -> Result<ConfigBuilder<ClientConfig, rustls::client::WantsClientCert>> {
    Ok(ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier { trust, provider: provider() })))
}

#[derive(Debug)]
enum Trust {
    Node { authority: CertificateDer<'static>, public_keys: Vec<Bytes> },
    Token { token: Token, authority: Arc<OnceLock<Bytes>> },
}

#[derive(Debug)]
struct Verifier {
    trust: Trust,
    provider: Arc<CryptoProvider>,
}

fn refusal(cause: &str) -> rustls::Error {
    CertificateError::Other(OtherError(Arc::new(Error::denied(cause)))).into()
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let authority = match &self.trust {
            Trust::Node { authority, public_keys } => {
                if Caller::of(certificate)
                    .is_none_or(|node| !public_keys.contains(&node.public_key))
                {
                    return Err(refusal("another node answers at that address"));
                }
                authority
            }
            Trust::Token { token, authority } => {
                let pinned = chain.iter().find(|certificate| token.pins(certificate));
                let pinned =
                    pinned.ok_or_else(|| refusal("the join token is for another swarm"))?;
                authority.get_or_init(|| pinned.to_vec().into());
                pinned
            }
        };
        let certificate = ParsedCertificate::try_from(certificate)?;
        let algorithms = self.provider.signature_verification_algorithms.all;
        verify_server_cert_signed_by_trust_anchor(
            &certificate,
            &roots(authority)?,
            &[],
            now,
            algorithms,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        crypto::verify_tls13_signature(message, certificate, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use ignite_proto::store::Cluster;
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;
    use crate::identity::{NodeKey, SERVER_NAME, create_authority, issue};

    fn node(signer: &Cluster, trusted: &Cluster) -> (Tls, Caller) {
        let key = NodeKey::generate().unwrap();
        let identity = Identity {
            ca_certificate: trusted.ca_certificate.clone(),
            certificate: issue(signer, key.id, &key.public).unwrap(),
            key: key.private,
            ..Default::default()
        };
        (Tls::new(&identity).unwrap(), Caller { id: key.id, public_key: key.public })
    }

    /// Who the server takes the client for, if both sides accept.
    async fn handshake(server: &Tls, client: ClientConfig) -> Option<Option<Caller>> {
        let (near, far) = tokio::io::duplex(1 << 16);
        let connector = TlsConnector::from(Arc::new(client));
        let acceptor = TlsAcceptor::from(Arc::new(server.server().unwrap()));
        let name = SERVER_NAME.try_into().unwrap();
        let (client, server) = tokio::join!(connector.connect(name, near), acceptor.accept(far));
        let (_client, server) = (client.ok()?, server.ok()?);
        Some(server.get_ref().1.peer_certificates().and_then(|chain| Caller::of(&chain[0])))
    }

    #[tokio::test]
    async fn a_node_is_known_by_its_authority_and_its_key() {
        let (ours, theirs) = (create_authority().unwrap(), create_authority().unwrap());
        let ((a, a_is), (b, b_is)) = (node(&ours, &ours), node(&ours, &ours));
        let (stranger, stranger_is) = node(&theirs, &ours);
        let to = |from: &Tls, to: &Caller| from.client(vec![to.public_key.clone()]).unwrap();

        assert_eq!(handshake(&a, to(&b, &a_is)).await, Some(Some(b_is.clone())));
        assert_eq!(handshake(&a, to(&b, &b_is)).await, None);
        assert_eq!(handshake(&a, to(&stranger, &a_is)).await, None);
        assert_eq!(handshake(&stranger, to(&a, &stranger_is)).await, None);
    }

    #[tokio::test]
    async fn a_token_admits_only_its_own_swarm() {
        let (ours, theirs) = (create_authority().unwrap(), create_authority().unwrap());
        let joining = || joining_config(Token::of(&ours), Arc::default()).unwrap();
        assert_eq!(handshake(&node(&ours, &ours).0, joining()).await, Some(None));
        assert_eq!(handshake(&node(&theirs, &theirs).0, joining()).await, None);
        // Showing the right authority's certificate is not enough.
        assert_eq!(handshake(&node(&theirs, &ours).0, joining()).await, None);
    }

    #[test]
    fn a_key_of_another_kind_is_refused() {
        let cluster = create_authority().unwrap();
        for key in [&b""[..], &[4; 65], &[4; 91]] {
            assert!(issue(&cluster, 1, key).unwrap_err().to_string().contains("P-256"));
        }
    }
}
