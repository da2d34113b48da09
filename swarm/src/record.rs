//! How the state is stored: one versioned protobuf record under each key.

use ignite_proto::store::{Record, record::Kind};
use prost::Message;

use crate::level::LEVEL;
use crate::secret::value_key;
use crate::{NetworkId, NodeId};

#[derive(Debug, thiserror::Error)]
pub enum FormatError {
    #[error(
        "the swarm's data has format {0}, and this release reads up to {LEVEL}; \
         upgrade this node"
    )]
    TooNew(u32),
    #[error("the swarm's data holds something that this release does not know; upgrade this node")]
    Unknown,
    #[error("the swarm's data is damaged: {0}")]
    Damaged(#[from] prost::DecodeError),
}

/// A write to the store. No value means a deletion.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
}

pub(crate) enum Key<'a> {
    Cluster,
    Node(NodeId),
    RemovedNode(NodeId),
    Service(&'a str),
    Vm(&'a str),
    VmStatus(&'a str),
    Image(&'a str),
    Tag(&'a str),
    Receipt(u64),
    Network(NetworkId),
    Secret(&'a str, u64),
    Volume(&'a str),
    CachedStep(&'a str),
}

impl<'a> Key<'a> {
    fn of(record: &'a Kind) -> Self {
        match record {
            Kind::Cluster(_) => Self::Cluster,
            Kind::Node(node) => Self::Node(node.id),
            Kind::RemovedNode(node) => Self::RemovedNode(node.id),
            Kind::Service(service) => Self::Service(&service.id),
            Kind::Vm(vm) => Self::Vm(&vm.id),
            Kind::VmStatus(status) => Self::VmStatus(&status.vm_id),
            Kind::Image(image) => Self::Image(&image.id),
            Kind::Tag(tag) => Self::Tag(&tag.name),
            Kind::Receipt(receipt) => Self::Receipt(receipt.index),
            Kind::Network(network) => Self::Network(network.id),
            Kind::Secret(secret) => Self::Secret(&secret.id, secret.version),
            Kind::Volume(volume) => Self::Volume(&volume.name),
            Kind::CachedStep(step) => Self::CachedStep(&step.key),
        }
    }

    fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Cluster => "cluster".to_owned(),
            Self::Node(id) => format!("node/{id:016x}"),
            Self::RemovedNode(id) => format!("removed/{id:016x}"),
            Self::Service(id) => format!("service/{id}"),
            Self::Vm(id) => format!("vm/{id}"),
            Self::VmStatus(id) => format!("status/{id}"),
            Self::Image(id) => format!("image/{id}"),
            Self::Tag(name) => format!("tag/{name}"),
            Self::Receipt(index) => format!("receipt/{index:016x}"),
            Self::Network(id) => format!("network/{id:016x}"),
            Self::Secret(id, version) => format!("secret/{}", value_key(id, *version)),
            Self::Volume(name) => format!("volume/{name}"),
            Self::CachedStep(key) => format!("step/{key}"),
        }
        .into_bytes()
    }
}

impl Change {
    /// The id, if this changes what is wanted of a VM or a service.
    pub fn vm_or_service(&self) -> Option<&[u8]> {
        self.key.strip_prefix(b"vm/").or_else(|| self.key.strip_prefix(b"service/"))
    }

    pub(crate) fn put(kind: &Kind) -> Self {
        let key = Key::of(kind).to_bytes();
        let mut value = Vec::new();
        kind.encode(&mut value);
        // So a release below the swarm's level refuses to open its state, and drops no field of it.
        let version = if let Kind::Cluster(cluster) = kind { cluster.level.max(1) } else { 1 };
        // Concatenated protobuf messages decode as one.
        value.extend(Record { kind: None, version }.encode_to_vec());
        Self { key, value: Some(value) }
    }

    pub(crate) fn delete(key: &Key<'_>) -> Self {
        Self { key: key.to_bytes(), value: None }
    }
}

pub(crate) fn check_version(version: u32) -> Result<(), FormatError> {
    if version > LEVEL { Err(FormatError::TooNew(version)) } else { Ok(()) }
}

pub(crate) fn decode(value: &[u8]) -> Result<Kind, FormatError> {
    let record = Record::decode(value)?;
    check_version(record.version)?;
    record.kind.ok_or(FormatError::Unknown)
}
