//! Who a node is, and how it proves that.
//!
//! The swarm's authority signs each node's certificate, but its key is replicated, so a signature
//! alone would admit anyone who was ever a member. A peer is trusted only while the public key in
//! its certificate is the one that the state records for its id.

mod authority;
mod tls;
mod token;

use std::net::SocketAddr;
use std::path::Path;
use std::{fs, io};

use bytes::Bytes;
use ignite_node_common::error::{Context, Error, Result};
use ignite_node_common::files::write_atomically;
use ignite_proto::store::Identity;
use ignite_swarm::{NodeId, format_node_id};
use prost::Message;
use rustls::pki_types::CertificateDer;

pub use self::authority::{NodeKey, create_authority, issue, issue_client, to_pem};
pub use self::tls::{Tls, joining_config, provider};
pub use self::token::Token;

pub const IDENTITY_VERSION: u32 = 1;

/// In every node's certificate. Which node it is, is settled by its key.
pub use ignite_proto::limits::SERVER_NAME;

/// The holder of a certificate from this swarm's authority.
#[derive(Clone, Debug, PartialEq)]
pub struct Caller {
    pub id: NodeId,
    pub public_key: Bytes,
}

impl Caller {
    pub fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
        let id = certificate.valid_dns_names().find_map(|name| {
            let digits = name.strip_suffix(SERVER_NAME)?.strip_suffix('.')?;
            NodeId::from_str_radix(digits, 16).ok()
        })?;
        Some(Self { id, public_key: certificate.subject_public_key_info().to_vec().into() })
    }

    /// The node that made a call, if a node did.
    pub fn of_request<T>(request: &tonic::Request<T>) -> Option<&Self> {
        match request.extensions().get()? {
            Remote::Node(caller) => Some(caller),
            _ => None,
        }
    }
}

/// Who is at the other end of a connection, as far as its certificate says.
#[derive(Clone, Debug)]
pub enum Remote {
    Node(Caller),
    /// With its public key.
    Client(Bytes),
    Stranger,
}

impl Remote {
    /// The certificate, if there is one, must have been found to be from this swarm's authority.
    pub fn of(certificate: Option<&CertificateDer<'_>>) -> Self {
        let client = || {
            let key = webpki::EndEntityCert::try_from(certificate?).ok()?.subject_public_key_info();
            Some(Self::Client(key.to_vec().into()))
        };
        certificate.and_then(Caller::of).map(Self::Node).or_else(client).unwrap_or(Self::Stranger)
    }
}

fn dns_name(id: NodeId) -> String {
    format!("{}.{SERVER_NAME}", format_node_id(id))
}

pub fn address(identity: &Identity) -> Result<SocketAddr> {
    identity.address.parse().map_err(|_| Error::internal("this node's stored address is damaged"))
}

pub fn load(path: &Path) -> Result<Option<Identity>> {
    let doing = format!("cannot read {}", path.display());
    let identity = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => Identity::decode(read.context(&doing)?.as_slice()).context(&doing)?,
    };
    if identity.version != IDENTITY_VERSION {
        return Err(Error::conflict(format!(
            "{doing}: it has format {}, and this release reads {IDENTITY_VERSION}",
            identity.version
        )));
    }
    Ok(Some(identity))
}

pub fn save(path: &Path, identity: &Identity) -> Result<()> {
    write_atomically(path, &identity.encode_to_vec())
        .context(format!("cannot write {}", path.display()))
}
