//! The certificate that a remote client shows, and the authority that it trusts.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ignite_parse::text;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

use crate::error::{Error, ErrorKind, Result};

const MAX_FILE_BYTES: u64 = 4 << 20;

/// What a `tcp://` host asks of a client: the swarm's authority, a certificate, and its key.
///
/// Files are read at each connection, so they can be replaced while a client lives.
#[derive(Clone)]
pub struct Credentials([Pem; 3]);

#[derive(Clone)]
enum Pem {
    File(PathBuf),
    Text(String),
}

impl Credentials {
    /// In a folder of credentials: the authority, the certificate and its key, named as for Docker.
    pub const FILES: [&str; 3] = ["ca.pem", "cert.pem", "key.pem"];

    /// From a folder that `ignite swarm client-cert` wrote.
    pub fn from_dir(dir: impl AsRef<Path>) -> Self {
        Self(Self::FILES.map(|name| Pem::File(dir.as_ref().join(name))))
    }

    /// From three PEM files.
    pub fn from_files(ca: PathBuf, certificate: PathBuf, key: PathBuf) -> Self {
        Self([ca, certificate, key].map(Pem::File))
    }

    /// From PEM text, as [`Client::create_client_cert`](crate::Client::create_client_cert) gives it.
    pub fn from_pem(ca: String, certificate: String, key: String) -> Self {
        Self([ca, certificate, key].map(Pem::Text))
    }

    #[allow(deprecated, reason = "the other provider needs a large C library")]
    pub(crate) fn connector(&self) -> Result<TlsConnector> {
        let bad = |what| move |error| Error::new(ErrorKind::InvalidInput, what).caused_by(error);
        let ([ca, certificate, key], mut roots) = (&self.0, RootCertStore::empty());
        roots.add(ca.read()?).map_err(bad("the authority's certificate is damaged"))?;
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(bad("TLS 1.3 is not available"))?
            .with_root_certificates(roots)
            .with_client_auth_cert(vec![certificate.read()?], key.read()?)
            .map_err(bad("the client certificate does not go with its key"))?;
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Arc::new(config).into())
    }
}

/// Never shows the key.
impl fmt::Debug for Credentials {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Credentials").finish_non_exhaustive()
    }
}

impl Pem {
    fn read<T: PemObject>(&self) -> Result<T> {
        let lacking = |cause: String| Error::new(ErrorKind::NoCredentials, cause);
        let (name, text) = match self {
            Self::Text(text) => ("a part of the credentials".to_owned(), text.clone()),
            Self::File(path) => {
                let name = path.display().to_string();
                let text = read_text(path).map_err(|error| lacking(format!("{name}: {error}")))?;
                (name, text)
            }
        };
        T::from_pem_slice(text.as_bytes())
            .map_err(|_| lacking(format!("{name} is not the PEM file that it should be")))
    }
}

/// As any editor may have saved it.
fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("the file is over 4 MiB"));
    }
    Ok(text::decode_file(&bytes).map_err(io::Error::other)?.replace('\r', "\n"))
}
