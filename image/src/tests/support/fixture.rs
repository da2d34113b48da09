//! Tars and images made to order, including ones that no careful tool would make.

use std::io::Write;

use serde_json::{Value, json};
use tar::{EntryType, Header};

use crate::manifest::{OCI_CONFIG, OCI_INDEX, OCI_MANIFEST};
use crate::{Blob, Digest};

#[derive(Clone, Default)]
pub struct Tar(pub Vec<u8>);

pub fn tar() -> Tar {
    Tar::default()
}

impl Tar {
    /// Adds a member, whose header `edit` may change. Paths are not checked in any way.
    pub fn with(
        mut self,
        kind: EntryType,
        path: &str,
        content: &[u8],
        edit: impl FnOnce(&mut Header),
    ) -> Self {
        if path.len() > 100 {
            self = self.with(EntryType::GNULongName, "././@LongLink", path.as_bytes(), unchanged);
        }
        let mut header = Header::new_gnu();
        let short = &path.as_bytes()[..path.len().min(100)];
        header.as_old_mut().name[..short.len()].copy_from_slice(short);
        header.set_entry_type(kind);
        header.set_mode(0o755);
        header.set_size(content.len() as u64);
        edit(&mut header);
        header.set_cksum();
        self.0.extend(header.as_bytes());
        self.0.extend(content);
        self.0.resize(self.0.len().next_multiple_of(512), 0);
        self
    }

    pub fn file(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        self.with(EntryType::Regular, path, content.as_ref(), |_| ())
    }

    pub fn dir(self, path: &str) -> Self {
        self.with(EntryType::Directory, path, b"", |_| ())
    }

    pub fn symlink(self, path: &str, target: &str) -> Self {
        self.pax(&[("linkpath", target.as_bytes())]).with(EntryType::Symlink, path, b"", |_| ())
    }

    pub fn link(self, path: &str, target: &str) -> Self {
        self.with(EntryType::Link, path, b"", |h| h.set_link_name_literal(target).unwrap())
    }

    /// PAX records for the next member.
    pub fn pax(mut self, records: &[(&str, &[u8])]) -> Self {
        let mut builder = tar::Builder::new(Vec::new());
        builder.append_pax_extensions(records.iter().copied()).unwrap();
        self.0.extend(builder.get_ref());
        self
    }

    pub fn blob(self, bytes: &[u8]) -> Self {
        self.file(&format!("blobs/sha256/{}", Digest::of(bytes).hex()), bytes)
    }

    pub fn end(mut self) -> Vec<u8> {
        self.0.extend([0; 1024]);
        self.0
    }
}

fn unchanged(_: &mut Header) {}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

pub fn bytes(document: &Value) -> Vec<u8> {
    document.to_string().into_bytes()
}

pub fn describe(media_type: &str, bytes: &[u8]) -> Value {
    let blob = Blob { digest: Digest::of(bytes), size: bytes.len() as u64 };
    crate::manifest::describe(media_type, &blob)
}

/// An entry of an index, for a platform written as `os/architecture[/variant]`.
pub fn entry(media_type: &str, manifest: &[u8], platform: &str) -> Value {
    let mut entry = describe(media_type, manifest);
    let fields = ["os", "architecture", "variant"].into_iter().zip(platform.split('/'));
    entry["platform"] = fields.collect();
    entry
}

pub fn index(entries: impl IntoIterator<Item = Value>) -> Vec<u8> {
    let entries = Vec::from_iter(entries);
    bytes(&json!({ "schemaVersion": 2, "mediaType": OCI_INDEX, "manifests": entries }))
}

#[derive(Clone)]
pub struct Fixture {
    pub config: Value,
    pub layers: Vec<Vec<u8>>,
}

impl Fixture {
    pub fn new(layers: impl IntoIterator<Item = Tar>) -> Self {
        Self::from_bytes(layers.into_iter().map(Tar::end).collect())
    }

    pub fn from_bytes(layers: Vec<Vec<u8>>) -> Self {
        let diff_ids: Vec<_> = layers.iter().map(|layer| Digest::of(layer)).collect();
        let rootfs = json!({ "type": "layers", "diff_ids": diff_ids });
        Self { config: json!({ "os": "linux", "architecture": "amd64", "rootfs": rootfs }), layers }
    }

    /// An image with one file, `/name`, that holds `text`.
    pub fn saying(text: &str) -> Self {
        Self::new([tar().file("name", text)])
    }

    pub fn for_architecture(mut self, architecture: &str) -> Self {
        self.config["architecture"] = architecture.into();
        self
    }

    pub fn id(&self) -> Digest {
        Digest::of(&bytes(&self.config))
    }

    pub fn manifest(&self) -> Vec<u8> {
        self.manifest_as(OCI_MANIFEST, OCI_CONFIG)
    }

    /// Layers claim to be gzip whatever they are, as in images from careless tools.
    pub fn manifest_as(&self, media_type: &str, config_type: &str) -> Vec<u8> {
        let layer_type = "application/vnd.oci.image.layer.v1.tar+gzip";
        bytes(&json!({
            "schemaVersion": 2,
            "mediaType": media_type,
            "config": describe(config_type, &bytes(&self.config)),
            "layers": Vec::from_iter(self.layers.iter().map(|layer| describe(layer_type, layer))),
        }))
    }

    pub fn add_blobs(&self, tar: Tar) -> Tar {
        let tar = tar.blob(&self.manifest()).blob(&bytes(&self.config));
        self.layers.iter().fold(tar, |tar, layer| tar.blob(layer))
    }

    pub fn oci_archive(&self, annotations: Value) -> Vec<u8> {
        let mut entry = describe(OCI_MANIFEST, &self.manifest());
        entry["annotations"] = annotations;
        self.add_blobs(tar()).file("index.json", index([entry])).end()
    }
}
