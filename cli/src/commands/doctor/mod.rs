//! `ignite doctor`: what this machine lacks, and the mend for each lack.

mod deep;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Result, ensure};
use ignite_client::api::Info;
use ignite_node::{EngineKind, choose_engine, kernel};
use rustix::thread::{CapabilitySet, capabilities};
use serde_json::json;

use super::Globals;
use crate::failure;
use crate::output::{escape, human, progress::Spinner};
use crate::target::host_of;

/// What a teleport's socket asks for.
const UDP_BUFFER_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Ok,
    /// VMs can run all the same.
    Warning,
    Failed,
}

impl Status {
    fn word(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Failed => "failed",
        }
    }
}

struct Check {
    name: &'static str,
    status: Status,
    /// What was found, and for a problem its mend.
    detail: String,
}

impl Check {
    fn new(name: &'static str, problem: Status, finding: Result<String, String>) -> Self {
        match finding {
            Ok(detail) => Self { name, status: Status::Ok, detail },
            Err(detail) => Self { name, status: problem, detail },
        }
    }
}

#[derive(clap::Args)]
pub struct Doctor {
    /// Also boot a guest, snapshot it, resume it and move it, and print the times
    #[arg(long)]
    deep: bool,
}

pub async fn run(Doctor { deep }: Doctor, globals: &Globals) -> Result<()> {
    let spinner = Spinner::new("Trying KVM", false);
    let guest_kernel = kernel::locate();
    // The trial remembers its verdict in a file. A fresh one makes it try again.
    let scratch = tempfile::tempdir()?;
    let choose = |engine| {
        let memory = scratch.path().join("trial");
        choose_engine(engine, guest_kernel.as_deref().ok(), &memory).map_err(|e| e.to_string())
    };
    let kvm = choose(None).and_then(|choice| match choice.engine.kind() {
        EngineKind::Kvm => Ok(choice.reason),
        EngineKind::Qemu => Err(format!(
            "{}; for full speed, turn on (nested) virtualization and give this user /dev/kvm",
            choice.reason
        )),
    });
    let qemu = choose(Some(EngineKind::Qemu)).map(|_| "installed, as the fallback".to_owned());
    let no_engine = if kvm.is_err() && qemu.is_err() { Status::Failed } else { Status::Warning };
    let guest_kernel = guest_kernel.map(|path| path.display().to_string()).map_err(|error| {
        let named = matches!(error, kernel::KernelError::BadOverride(_));
        format!("{error}{}", if named { "; unset it and run `ignite kernel build`" } else { "" })
    });
    let ask = async {
        let client = globals.connect().await?;
        anyhow::Ok((client.get_info().await?, client))
    };
    let answer = ask.await.map_err(|error| failure::describe(&error));
    let is_running = answer.is_ok();
    let mut checks = vec![
        Check::new("kvm", no_engine, kvm),
        Check::new("qemu", no_engine, qemu),
        Check::new("kernel", Status::Failed, guest_kernel),
        Check::new("mke2fs", Status::Failed, program("mke2fs", "e2fsprogs")),
        Check::new("nft", Status::Warning, program("nft", "nftables").map_err(for_network)),
        Check::new("tun", Status::Warning, tun().map_err(for_network)),
        Check::new("admin", Status::Warning, net_admin().map_err(for_network)),
        Check::new("udp", Status::Warning, udp_buffers()),
        Check::new(
            "daemon",
            Status::Warning,
            answer.clone().and_then(|(info, client)| daemon(&info, &host_of(&client))),
        ),
    ];
    let causes = answer.iter().flat_map(|(info, _)| &info.degraded);
    checks.extend(
        causes.map(|cause| Check::new("health", Status::Warning, Err(cause.detail.clone()))),
    );
    if is_running && net_admin().is_err() {
        // These are of the user's own rights, and the daemon is someone else's.
        checks.retain(|check| !["kvm", "qemu", "tun", "admin", "udp"].contains(&check.name));
    }
    if deep {
        let member = answer.ok().filter(|(info, _)| info.swarm.is_some());
        checks.extend(deep::run(member.map(|(_, client)| client), globals, &spinner).await?);
    }
    drop(spinner);

    let view = |Check { name, status, detail }: &Check| json!({ "name": name, "status": status.word(), "detail": detail });
    let width = if deep { 10 } else { 8 };
    let line = |Check { name, status, detail }: &Check| {
        format!("{:9}{name:width$}{}\n", status.word(), escape(detail))
    };
    let text: String = checks.iter().map(line).collect();
    globals.format.print(checks.iter().map(view).collect(), &text)?;
    ensure!(
        checks.iter().all(|check| check.status != Status::Failed),
        "this machine cannot run VMs until the failed checks are mended"
    );
    Ok(())
}

fn program(name: &str, package: &str) -> Result<String, String> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    let found = folders.map(|folder| folder.join(name)).find(|program| program.is_file());
    found.map(|program| program.display().to_string()).ok_or(format!("missing; install {package}"))
}

fn for_network(lack: String) -> String {
    format!("{lack}; until then, only VMs with --network none can run")
}

fn tun() -> Result<String, String> {
    match fs::File::options().read(true).write(true).open("/dev/net/tun") {
        Ok(_) => Ok("/dev/net/tun opens".into()),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            Err(format!("cannot open /dev/net/tun: {error}; the daemon's user must be able to"))
        }
        Err(error) => Err(format!(
            "cannot open /dev/net/tun: {error}; run `modprobe tun`, or give this container the device"
        )),
    }
}

fn net_admin() -> Result<String, String> {
    match capabilities(None) {
        Ok(held) if held.effective.contains(CapabilitySet::NET_ADMIN) => {
            Ok("this user has CAP_NET_ADMIN".into())
        }
        _ => Err("this user lacks CAP_NET_ADMIN, which root and the package's service have".into()),
    }
}

fn udp_buffers() -> Result<String, String> {
    let limit = |name| {
        let text = fs::read_to_string(Path::new("/proc/sys/net/core").join(name)).ok()?;
        text.trim().parse::<u64>().ok()
    };
    let lowest = limit("rmem_max").min(limit("wmem_max")).unwrap_or_default();
    let found = format!("socket buffers are limited to {}", human::size(lowest));
    if lowest >= UDP_BUFFER_BYTES {
        Ok(found)
    } else if net_admin().is_ok() {
        Ok(format!("{found}, which a daemon with CAP_NET_ADMIN overrides"))
    } else {
        Err(format!(
            "{found}, which slows teleports unless the daemon has CAP_NET_ADMIN; run `sysctl -w \
             net.core.rmem_max={UDP_BUFFER_BYTES} net.core.wmem_max={UDP_BUFFER_BYTES}`"
        ))
    }
}

fn daemon(info: &Info, host: &str) -> Result<String, String> {
    let found = format!("{} answers at {host}, with the {} engine", info.name, info.engine);
    match &info.swarm {
        _ if info.kernel.is_empty() => {
            Err(format!("{found} but no guest kernel; run `ignite kernel build` as its user"))
        }
        None => {
            Err(format!("{found} but no swarm; run `ignite swarm init` or `ignite swarm join`"))
        }
        Some(swarm) if swarm.leader.is_empty() => {
            Err(format!("{found} but no leader; start the nodes that are down"))
        }
        Some(_) => Ok(found),
    }
}
