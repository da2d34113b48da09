//! The certificate that a remote client shows, and the authority that it trusts.

use std::env;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

/// In a folder of certificates: the authority, the certificate and its key, named as for Docker.
pub const FILES: [&str; 3] = ["ca.pem", "cert.pem", "key.pem"];

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Credentials {
    /// For tcp://, the folder that `swarm client-cert` wrote [default: ~/.ignite]
    #[arg(long, env = "IGNITE_CERT_PATH", global = true, value_name = "DIR")]
    cert_path: Option<PathBuf>,
    /// Docker's flags, each in place of one file of that folder
    #[arg(long, global = true, value_name = "FILE", hide = true)]
    tlscacert: Option<PathBuf>,
    #[arg(long, global = true, value_name = "FILE", hide = true)]
    tlscert: Option<PathBuf>,
    #[arg(long, global = true, value_name = "FILE", hide = true)]
    tlskey: Option<PathBuf>,
    /// Always so
    #[arg(long = "tlsverify", global = true, hide = true)]
    _tlsverify: bool,
}

impl Credentials {
    pub fn connector(&self) -> Result<TlsConnector> {
        let home = || env::home_dir().unwrap_or_default().join(".ignite");
        let folder = self.cert_path.clone().unwrap_or_else(home);
        let path =
            |given: &Option<PathBuf>, at: usize| given.clone().unwrap_or(folder.join(FILES[at]));
        let mut roots = RootCertStore::empty();
        roots
            .add(read(&path(&self.tlscacert, 0))?)
            .context("the authority's certificate is damaged")?;
        let certificate: CertificateDer = read(&path(&self.tlscert, 1))?;
        let key: PrivateKeyDer = read(&path(&self.tlskey, 2))?;
        let provider = ignite_node::tls_provider();
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(vec![certificate], key)
            .context("the client certificate does not go with its key")?;
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Arc::new(config).into())
    }
}

fn read<T: PemObject>(path: &Path) -> Result<T> {
    const MEND: &str =
        "run `ignite swarm client-cert` on a node, and name its folder with --cert-path";
    let text = ignite_compose::read_text(path).map_err(|error| anyhow!("{error}; {MEND}"))?;
    T::from_pem_slice(text.as_bytes())
        .map_err(|_| anyhow!("{} is not the PEM file that it should be; {MEND}", path.display()))
}
