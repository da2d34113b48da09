//! The backend: this machine's nginx with one set of settings, run natively or packed as an image.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;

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
    let mut files = vec![
        ("nginx", fs::read(&program)?),
        ("nginx.conf", settings().into()),
        ("etc/passwd", b"root:x:0:0::/:\nnobody:x:65534:65534::/:\n".into()),
        ("etc/group", b"root:x:0:\nnogroup:x:65534:\n".into()),
    ];
    let libraries = LDD.job("")?.arg(&program).output().await?;
    for path in libraries.split_whitespace().filter(|word| word.starts_with('/')) {
        files.push((&path[1..], fs::read(path)?));
    }
    let files: Vec<_> = files.iter().map(|(path, data)| (*path, &data[..])).collect();
    let command: Vec<_> = ["/nginx"].into_iter().chain(ARGUMENTS.split(' ')).chain(["/"]).collect();
    let path = swarm.file("nginx.tar");
    fs::write(&path, ignite_image::pack("localhost/nginx", &files, &command)?)?;
    Ok(path)
}
