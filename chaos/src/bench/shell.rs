//! A guest's shell on a TCP port, so that its commands are timed on the host's clock.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result, ensure};
use ignite_client::api::{CreateVmRequest, Mount, VmInfo, VmSpec};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::microvm::LINUX_MIB;
use crate::host::patience;
use crate::process::{eventually, last_lines};
use crate::swarm::Node;

pub const BLOCK_BYTES: usize = 256 << 10;
/// Ends a guest's script.
pub const SERVE: &str = "mkdir -p /work; cd /work; exec nc -ll -p 5000 -e /bin/sh";
const PORT: u16 = 5000;

/// Has the node run a VM that offers a shell.
pub async fn start(node: &Node, image: &str, mounts: Vec<Mount>) -> Result<VmInfo> {
    let vm = run(node, image, SERVE, mounts).await?;
    ensure!(!vm.ip.is_empty(), "the VM has no address. {}", vm.reason);
    Ok(vm)
}

/// Has the node run a script in a VM.
pub async fn run(node: &Node, image: &str, script: &str, mounts: Vec<Mount>) -> Result<VmInfo> {
    let command = ["/bin/sh", "-c", script].map(String::from).into();
    let spec =
        VmSpec { image: image.into(), command, memory_mb: LINUX_MIB, mounts, ..VmSpec::default() };
    let request = CreateVmRequest { spec: Some(spec), no_pull: true, ..Default::default() };
    Ok(node.client.create_vm(request).await?)
}

/// Runs a command to a successful end, and returns what it printed.
pub async fn output(node: &Node, guest: Ipv4Addr, command: &str) -> Result<String> {
    let (mut shell, mut text) = (open(node, guest).await?, String::new());
    shell.write_all(format!("{{ {command}; }} 2>&1; echo \":$?\"; exit\n").as_bytes()).await?;
    timeout(patience(), shell.read_to_string(&mut text)).await.context("the guest hangs")??;
    let printed = text.strip_suffix(":0\n").map(String::from);
    printed.with_context(|| format!("the guest's `{command}` ended with:{}", last_lines(&text)))
}

pub async fn open(node: &Node, guest: Ipv4Addr) -> Result<TcpStream> {
    let attempt = async || {
        let mut shell = node.dial(SocketAddr::from((guest, PORT))).await?;
        shell.set_nodelay(true)?;
        shell.write_all(b"echo\n").await?;
        shell.read_u8().await?;
        anyhow::Ok(shell)
    };
    eventually("the guest's shell", async || Ok(attempt().await)).await
}

/// Runs a command that takes and gives so many bytes, to a successful end.
pub async fn exchange(mut shell: TcpStream, command: &str, sent: u64, received: u64) -> Result<()> {
    shell.write_all(format!("echo; {command}; echo $?; exit\n").as_bytes()).await?;
    // By now the shell has read its line, and will not read ahead into the data.
    shell.read_u8().await?;
    io::copy_buf(&mut BufReader::with_capacity(BLOCK_BYTES, io::repeat(1).take(sent)), &mut shell)
        .await?;
    let mut output = BufReader::with_capacity(BLOCK_BYTES, shell);
    io::copy_buf(&mut (&mut output).take(received), &mut io::sink()).await?;
    let mut code = String::new();
    output.read_to_string(&mut code).await?;
    ensure!(code == "0\n", "the guest's `{command}` ended with:{}", last_lines(&code));
    Ok(())
}
