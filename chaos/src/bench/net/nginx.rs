//! The backend: this machine's nginx with one set of settings, run natively or packed as an image.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use ring::digest::{SHA256, digest};
use serde_json::json;

use crate::process::{Process, Tool};
use crate::swarm::{Node, Swarm};

pub const NGINX: Tool = Tool::new("nginx", "nginx");
const LDD: Tool = Tool::new("ldd", "libc-bin");

pub const PORT: u16 = 80;
pub const PAGE: &str = "Hello from the backend";

/// With every path relative, nginx touches nothing outside the folder given to `-p`.
const ARGUMENTS: &str = "-e stderr -c nginx.conf -p";

fn settings() -> String {
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let folders = folders.map(|kind| format!("{kind}_temp_path temp;")).join(" ");
    format!(
        "daemon off; user nobody nogroup; worker_processes auto; pid nginx.pid; error_log stderr;
events {{ worker_connections 2048; }}
http {{
    access_log off; keepalive_requests 1000000000; {folders}
    server {{ listen {PORT} backlog=4096; return 200 '{PAGE}'; }}
}}
"
    )
}

pub fn start(swarm: &Swarm, node: &Node) -> Result<Process> {
    let folder = swarm.file("nginx");
    fs::create_dir(&folder)?;
    fs::write(folder.join("nginx.conf"), settings())?;
    NGINX.job(ARGUMENTS)?.arg(folder).inside(&node.netns).spawn()
}

/// Writes a Docker archive of nginx and its libraries, and returns its path.
pub async fn pack_image(swarm: &Swarm) -> Result<PathBuf> {
    let program = NGINX.path()?;
    let mut layer = tar::Builder::new(Vec::new());
    add(&mut layer, "nginx", &fs::read(&program)?)?;
    add(&mut layer, "nginx.conf", settings().as_bytes())?;
    add(&mut layer, "etc/passwd", b"root:x:0:0::/:\nnobody:x:65534:65534::/:\n")?;
    add(&mut layer, "etc/group", b"root:x:0:\nnogroup:x:65534:\n")?;
    let libraries = LDD.job("")?.arg(&program).output().await?;
    for path in libraries.split_whitespace().filter(|word| word.starts_with('/')) {
        add(&mut layer, &path[1..], &fs::read(path)?)?;
    }
    let layer = layer.into_inner()?;

    let command: Vec<_> = ["/nginx"].into_iter().chain(ARGUMENTS.split(' ')).chain(["/"]).collect();
    let layer_id = format!("sha256:{}", hex::encode(digest(&SHA256, &layer)));
    let config = json!({
        "architecture": "amd64",
        "os": "linux",
        "config": { "Cmd": command },
        "rootfs": { "type": "layers", "diff_ids": [layer_id] },
    });
    let manifest = json!([{
        "Config": "config.json",
        "RepoTags": ["localhost/nginx:latest"],
        "Layers": ["layer.tar"],
    }]);
    let path = swarm.file("nginx.tar");
    let mut archive = tar::Builder::new(fs::File::create(&path)?);
    add(&mut archive, "layer.tar", &layer)?;
    add(&mut archive, "config.json", config.to_string().as_bytes())?;
    add(&mut archive, "manifest.json", manifest.to_string().as_bytes())?;
    archive.finish()?;
    Ok(path)
}

fn add(archive: &mut tar::Builder<impl Write>, path: &str, data: &[u8]) -> io::Result<()> {
    let mut header = tar::Header::new_gnu();
    header.set_size(data.len() as u64);
    header.set_mode(0o755);
    header.set_uid(0);
    header.set_gid(0);
    archive.append_data(&mut header, path, data)
}
