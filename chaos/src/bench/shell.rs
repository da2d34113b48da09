//! A guest's shell on a TCP port, so that its commands are timed on the host's clock.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Result, ensure};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::process::{eventually, last_lines};
use crate::swarm::Node;

pub const BLOCK_BYTES: usize = 256 << 10;
/// Ends a guest's script.
pub const SERVE: &str = "cd /work; exec nc -ll -p 5000 -e /bin/sh";
const PORT: u16 = 5000;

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
