//! The swarm's certificate authority, and the keys that it certifies. All are ECDSA P-256.
//!
//! Every member has the authority's key, and renews its own certificate. Removing a node's key from
//! the state is what revokes it.

use std::time::Duration;

use bytes::Bytes;
use ignite_node_common::error::{Error, Result};
use ignite_node_common::system::{new_id, now_ms, random};
use ignite_proto::store::Cluster;
use ignite_swarm::settings::Timings;
use ignite_swarm::{NodeId, format_node_id};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, PublicKeyData, SignatureAlgorithm,
};

use super::{SERVER_NAME, dns_name};

/// An uncompressed P-256 point, which ends its SubjectPublicKeyInfo.
const POINT_BYTES: usize = 65;

/// A new node's id and key.
pub struct NodeKey {
    pub id: NodeId,
    pub public: Bytes,
    pub private: Bytes,
}

impl NodeKey {
    pub fn generate() -> Result<Self> {
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        Ok(Self {
            id: NodeId::from_le_bytes(random()).max(1),
            public: key.subject_public_key_info().into(),
            private: key.serialize_der().into(),
        })
    }
}

pub fn create_authority() -> Result<Cluster> {
    let (id, key) = (new_id(), KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?);
    Ok(Cluster {
        ca_certificate: authority_params(&id).self_signed(&key)?.der().to_vec().into(),
        ca_key: key.serialize_der().into(),
        join_secret: super::Token::new_secret(),
        created_at: now_ms(),
        id,
        ..Cluster::default()
    })
}

/// Certifies a node's public key, given as a DER SubjectPublicKeyInfo. The certificate is valid
/// since long ago, so that a node whose clock is behind accepts it.
pub fn issue(cluster: &Cluster, node: NodeId, public_key: &[u8]) -> Result<Bytes> {
    let point = Point(&public_key[public_key.len().saturating_sub(POINT_BYTES)..]);
    if point.0.len() != POINT_BYTES || point.subject_public_key_info() != public_key {
        return Err(Error::invalid("the node's key is not an ECDSA P-256 key"));
    }
    let mut params = CertificateParams::new([dns_name(node), SERVER_NAME.to_owned()])?;
    params.distinguished_name = named(format_node_id(node));
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let life = Timings::of(cluster.settings.unwrap_or_default()).cert_expiry;
    sign(cluster, params, &point, now_ms() + life.as_millis() as i64)
}

/// A new client's public key, and in PEM its certificate and private key. The certificate names no
/// host, so it can pass for no node.
pub fn issue_client(
    cluster: &Cluster,
    name: &str,
    expires_at: i64,
) -> Result<(Bytes, [String; 2])> {
    let (key, mut params) =
        (KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?, CertificateParams::default());
    params.distinguished_name = named(name.to_owned());
    let certificate = to_pem("CERTIFICATE", &sign(cluster, params, &key, expires_at)?);
    let private = to_pem("PRIVATE KEY", key.serialized_der());
    Ok((key.subject_public_key_info().into(), [certificate, private]))
}

pub fn to_pem(label: &str, der: &[u8]) -> String {
    let unix = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new(label, der), unix)
}

fn sign(
    cluster: &Cluster,
    mut params: CertificateParams,
    key: &impl PublicKeyData,
    expires_at: i64,
) -> Result<Bytes> {
    params.not_after = rcgen::date_time_ymd(1970, 1, 1) + Duration::from_millis(expires_at as u64);
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages.push(ExtendedKeyUsagePurpose::ClientAuth);
    let issuer =
        Issuer::new(authority_params(&cluster.id), KeyPair::try_from(&cluster.ca_key[..])?);
    Ok(params.signed_by(key, &issuer)?.der().to_vec().into())
}

/// Certificates name their issuer by these, so they must never change for an existing swarm.
fn authority_params(cluster_id: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = named(format!("Ignite swarm {cluster_id}"));
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

fn named(common_name: String) -> DistinguishedName {
    let mut name = DistinguishedName::new();
    name.push(DnType::CommonName, common_name);
    name
}

struct Point<'a>(&'a [u8]);

impl PublicKeyData for Point<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ECDSA_P256_SHA256
    }
}
