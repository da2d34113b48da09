//! A connected swarm's way out: slirp4netns, plugged into the bridge as its router.
//!
//! It makes ordinary connections on the nodes' behalf. So the machine needs no device, route or
//! firewall rule, and whatever it has of those, Docker's and a VPN's included, works as before.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use crate::layout::resolv_conf;
use crate::process::Process;

pub const DEVICE: &str = "uplink";
/// Beside the nodes' own range, since slirp4netns takes the second and third address of this one.
const RANGE: &str = "172.30.1.0/24";
pub const ROUTER: Ipv4Addr = Ipv4Addr::new(172, 30, 1, 2);
const NAME_SERVER: Ipv4Addr = Ipv4Addr::new(172, 30, 1, 3);

pub fn start(dir: &Path, switch_netns: &Path, log: &File) -> Result<Process> {
    // The machine's own name server may be on its loopback. Its other settings hold.
    let own = fs::read("/etc/resolv.conf").unwrap_or_default();
    let own = String::from_utf8_lossy(&own);
    let kept = own.lines().filter(|line| !line.trim_start().starts_with("nameserver"));
    let text = kept.fold(format!("nameserver {NAME_SERVER}\n"), |text, line| text + line + "\n");
    fs::write(resolv_conf(dir), text).context("cannot write the nodes' resolv.conf")?;

    let mut command = Command::new("slirp4netns");
    command.args([
        "--cidr",
        RANGE,
        "--disable-host-loopback",
        "--enable-seccomp",
        "--netns-type=path",
    ]);
    command.arg(switch_netns).arg(DEVICE);
    command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log.try_clone()?);
    match Process::spawn(command) {
        Err(error)
            if error.downcast_ref().map(std::io::Error::kind) == Some(ErrorKind::NotFound) =>
        {
            bail!("--connect needs slirp4netns; install the package of that name")
        }
        started => started.context("cannot start slirp4netns"),
    }
}
