//! The x509 credentials with which two QEMUs prove themselves to each other, as two nodes do.

use std::fs;
use std::path::Path;

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};

/// Among the swarm's files.
pub const FOLDER: &str = "tls";
/// In both certificates.
pub const HOSTNAME: &str = "qemu.test";
/// GnuTLS would choose AES-256, which is slower.
const PRIORITY: &str = "NORMAL:-CIPHER-ALL:+AES-128-GCM";

/// For QEMU's command line: the credentials `server` and `client`.
pub fn objects() -> String {
    let object = |end| {
        format!("-object tls-creds-x509,id={end},endpoint={end},dir={FOLDER},priority={PRIORITY}")
    };
    ["server", "client"].map(object).join(" ")
}

/// Writes them under the names that QEMU looks for.
pub fn issue(folder: &Path) -> Result<()> {
    fs::create_dir(folder)?;
    let write = |name: &str, label: &str, der: &[u8]| {
        let lines = Vec::from_iter(der.chunks(48).map(|line| STANDARD.encode(line))).join("\n");
        let pem = format!("-----BEGIN {label}-----\n{lines}\n-----END {label}-----\n");
        fs::write(folder.join(format!("{name}.pem")), pem)
    };
    let (mut authority, key) = (CertificateParams::default(), KeyPair::generate()?);
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    write("ca-cert", "CERTIFICATE", authority.self_signed(&key)?.der())?;
    let issuer = Issuer::new(authority, key);
    for end in ["server", "client"] {
        let (mut subject, key) = (CertificateParams::new([HOSTNAME.into()])?, KeyPair::generate()?);
        subject.distinguished_name.push(DnType::CommonName, end);
        write(&format!("{end}-cert"), "CERTIFICATE", subject.signed_by(&key, &issuer)?.der())?;
        write(&format!("{end}-key"), "PRIVATE KEY", key.serialized_der())?;
    }
    Ok(())
}
