//! TLS to a receiver. Its files are read at each connection, so a renewed certificate needs no restart.

use std::io::{self, Error};
use std::path::Path;
use std::sync::Arc;

use ignite_parse::logging::Tls;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{
    ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore, SignatureScheme,
    WantsVerifier,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub async fn connect(
    stream: TcpStream,
    name: &str,
    files: &Tls,
) -> io::Result<TlsStream<TcpStream>> {
    let (name, files) =
        (ServerName::try_from(name.to_owned()).map_err(Error::other)?, files.clone());
    let config = tokio::task::spawn_blocking(move || configure(&files)).await??;
    TlsConnector::from(Arc::new(config)).connect(name, stream).await
}

#[allow(deprecated, reason = "the other provider needs a large C library")]
pub fn builder() -> io::Result<ConfigBuilder<ClientConfig, WantsVerifier>> {
    let builder = ClientConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()));
    builder.with_safe_default_protocol_versions().map_err(Error::other)
}

/// Trusts the host's authorities, beside the one in `files`. Blocks.
pub fn configure(files: &Tls) -> io::Result<ClientConfig> {
    let builder = builder()?;
    let builder = if files.skip_verify {
        let anyone = Anyone(builder.crypto_provider().signature_verification_algorithms);
        builder.dangerous().with_custom_certificate_verifier(Arc::new(anyone))
    } else {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if let Some(path) = &files.ca {
            roots.add_parsable_certificates(read::<CertificateDer>(path)?);
        }
        builder.with_root_certificates(roots)
    };
    let Some((cert, key)) = files.cert.as_ref().zip(files.key.as_ref()) else {
        return Ok(builder.with_no_client_auth());
    };
    let key = read::<PrivateKeyDer>(key)?.swap_remove(0);
    builder.with_client_auth_cert(read(cert)?, key).map_err(Error::other)
}

/// Gives at least one. No error quotes the file, which may be any on the node.
fn read<T: PemObject>(path: &Path) -> io::Result<Vec<T>> {
    let parse = || {
        let about = std::fs::metadata(path)?;
        if !about.is_file() || about.len() > MAX_FILE_BYTES {
            return Err(Error::other("it is not a file of 1 MiB at most"));
        }
        let text = ignite_parse::text::decode_file(&std::fs::read(path)?).unwrap_or_default();
        let all: Result<Vec<T>, _> = T::pem_slice_iter(text.as_bytes()).collect();
        all.ok().filter(|it| !it.is_empty()).ok_or(Error::other("it is not the PEM that is needed"))
    };
    parse().map_err(|cause| Error::other(format!("cannot read {path:?}: {cause}")))
}

/// Takes any certificate whose key the server has.
#[derive(Debug)]
struct Anyone(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for Anyone {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
