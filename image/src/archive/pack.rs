//! Makes a Docker archive of a few programs, for an image that must come from no registry.

use std::io;

use serde_json::json;

use super::{DOCKER_LIST, DockerEntry};
use crate::digest::Digest;

/// Each file is a path and its content, and may be run by anyone.
pub fn pack(name: &str, files: &[(&str, &[u8])], command: &[&str]) -> io::Result<Vec<u8>> {
    let layer = tar_of(files)?;
    let config = json!({
        "architecture": "amd64",
        "os": "linux",
        "config": { "Cmd": command },
        "rootfs": { "type": "layers", "diff_ids": [Digest::of(&layer).to_string()] },
    });
    let list = json!([DockerEntry {
        config: "config.json".into(),
        repo_tags: vec![format!("{name}:latest")],
        layers: vec!["layer.tar".into()],
    }]);
    let (config, list) = (config.to_string(), list.to_string());
    tar_of(&[
        ("layer.tar", &layer),
        ("config.json", config.as_bytes()),
        (DOCKER_LIST, list.as_bytes()),
    ])
}

fn tar_of(files: &[(&str, &[u8])]) -> io::Result<Vec<u8>> {
    let mut archive = tar::Builder::new(Vec::new());
    for (path, data) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(data.len() as u64);
        header.set_mode(0o755);
        header.set_uid(0);
        header.set_gid(0);
        archive.append_data(&mut header, path, *data)?;
    }
    archive.into_inner()
}
