//! Makes Docker archives of this machine's own programs, so that a run needs no registry.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use ring::digest::{SHA256, digest};
use serde_json::json;

use crate::process::Tool;

pub const BUSYBOX: Tool = Tool::new("busybox", "busybox-static");
pub const BUSYBOX_IMAGE: &str = "localhost/busybox";

/// An image's one layer.
pub struct Layer(tar::Builder<Vec<u8>>);

impl Layer {
    pub fn new() -> Self {
        Self(tar::Builder::new(Vec::new()))
    }

    pub fn add(&mut self, path: &str, data: &[u8]) -> io::Result<()> {
        add(&mut self.0, path, data)
    }

    pub fn pack(self, name: &str, command: &[&str], path: &Path) -> Result<()> {
        let layer = self.0.into_inner()?;
        let layer_id = format!("sha256:{}", hex::encode(digest(&SHA256, &layer)));
        let config = json!({
            "architecture": "amd64",
            "os": "linux",
            "config": { "Cmd": command },
            "rootfs": { "type": "layers", "diff_ids": [layer_id] },
        });
        let manifest = json!([{
            "Config": "config.json",
            "RepoTags": [format!("{name}:latest")],
            "Layers": ["layer.tar"],
        }]);
        let mut archive = tar::Builder::new(fs::File::create(path)?);
        add(&mut archive, "layer.tar", &layer)?;
        add(&mut archive, "config.json", config.to_string().as_bytes())?;
        add(&mut archive, "manifest.json", manifest.to_string().as_bytes())?;
        Ok(archive.finish()?)
    }
}

/// Debian's static BusyBox, whose shell runs the other applets without links to them.
pub fn pack_busybox(path: &Path) -> Result<()> {
    let mut layer = Layer::new();
    layer.add("bin/sh", &fs::read(BUSYBOX.path()?)?)?;
    layer.pack(BUSYBOX_IMAGE, &["/bin/sh"], path)
}

fn add(archive: &mut tar::Builder<impl Write>, path: &str, data: &[u8]) -> io::Result<()> {
    let mut header = tar::Header::new_gnu();
    header.set_size(data.len() as u64);
    header.set_mode(0o755);
    header.set_uid(0);
    header.set_gid(0);
    archive.append_data(&mut header, path, data)
}
