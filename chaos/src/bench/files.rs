//! `bench files`: a host folder in a VM, beside the same folder in QEMU's microvm through virtiofsd.

use std::fs;
use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use ignite_client::api::{Bind, Mount};
use serde_json::json;
use tokio::time::timeout;

use super::figures::Figures;
use super::microvm::{self, Instance, LINUX_MIB, PEER_GUESTS, PRELUDE, QEMU, pack_initramfs};
use super::{order, shell};
use crate::comparison::Target;
use crate::docker::UNSHARE;
use crate::host::patience;
use crate::image::{BUSYBOX, BUSYBOX_IMAGE};
use crate::lan::{IP, NFT};
use crate::process::{Process, Tool, require};
use crate::report::Report;
use crate::site::Site;
use crate::swarm::{Engine, Swarm};
use crate::units;

const VIRTIOFSD: Tool = Tool::new("/usr/lib/qemu/virtiofsd", "qemu-system-common");

const SIDES: [&str; 2] = ["ignite", "qemu"];
const MEASURES: [(&str, Target); 3] = [
    ("write_mib_per_second", Target::AtLeast(0.8)),
    ("read_mib_per_second", Target::AtLeast(0.8)),
    ("walk_ms", Target::AtMost(1.25)),
];
const FILES_IN_FOLDER: u32 = 100;
/// Among the swarm's files.
const FOLDER: &str = "folder";
const DROP_CACHES: &str = "sync && echo 3 >/proc/sys/vm/drop_caches";

#[derive(clap::Args)]
pub struct Options {
    /// Samples of each figure
    #[arg(long, default_value_t = 3, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=100))]
    rounds: u8,
    /// Of the file that is written and read
    #[arg(long, default_value = "128M", value_name = "SIZE", value_parser = units::guest_memory)]
    size: u64,
    /// How many small files are walked
    #[arg(long, default_value_t = 20_000, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    files: u32,
    /// With qemu, both sides are emulated
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(&[IP, NFT, QEMU, BUSYBOX, UNSHARE, VIRTIOFSD])?;
        let swarm = Swarm::up(site, self.engine, 1).await?;
        swarm.explain(self.measure(&swarm).await)
    }

    async fn measure(&self, swarm: &Swarm) -> Result<Report> {
        let mut build = swarm.describe_build().await?;
        build["qemu"] = QEMU.version("--version").await?.into();
        build["virtiofsd"] = VIRTIOFSD.version("--version").await?.into();
        self.fill(swarm)?;
        let guests = [start_ours(swarm).await?, PEER_GUESTS[0]];
        let _peer = start_peer(swarm, build["engine"] == "qemu").await?;
        // A guest's first sample also pays for touching its memory, and an emulator for translating.
        for (side, guest) in SIDES.into_iter().zip(guests) {
            self.sample(swarm, guest).await.context(side)?;
        }

        let mut figures = Figures::default();
        for side in (0..self.rounds.into()).flat_map(|round| order(round, 2)) {
            let values = self.sample(swarm, guests[side]).await.context(SIDES[side])?;
            for ((name, _), value) in MEASURES.into_iter().zip(values) {
                figures.record(name, SIDES[side], value);
            }
        }
        for (name, target) in MEASURES {
            figures.compare(name, SIDES[1], target);
        }
        let parameters =
            json!({ "rounds": self.rounds, "size_mib": self.size, "files": self.files });
        Ok(figures.report("bench files", build, parameters))
    }

    fn fill(&self, swarm: &Swarm) -> Result<()> {
        for number in 0..self.files {
            let folder = swarm.file(&format!("{FOLDER}/tree/{}", number / FILES_IN_FOLDER));
            fs::create_dir_all(&folder)?;
            fs::write(folder.join(number.to_string()), "small\n")?;
        }
        // Or the first guest's fsync would pay for these.
        Ok(rustix::fs::syncfs(fs::File::open(swarm.file(FOLDER))?)?)
    }

    /// One figure for each of [`MEASURES`].
    async fn sample(&self, swarm: &Swarm, guest: Ipv4Addr) -> Result<[f64; 3]> {
        let cold = async |command: String| {
            seconds(swarm, guest, DROP_CACHES).await?;
            seconds(swarm, guest, &command).await
        };
        let (mib, files) = (self.size, self.files);
        let write = format!("dd if=/dev/zero of=big bs=1M count={mib} conv=fsync status=none");
        let write = cold(write).await?;
        let written = fs::metadata(swarm.file(FOLDER).join("big"))?.len();
        ensure!(written == mib << 20, "the host has {written} bytes of the guest's file");
        let read = cold(format!("dd if=big of=/dev/null bs=1M 2>&1 | grep -q '^{mib}+0'")).await?;
        seconds(swarm, guest, "rm big").await?;
        // To know a file's size, `find` must stat it.
        let walk = cold(format!("test $(find tree -type f -size 6c | wc -l) = {files}")).await?;
        Ok([mib as f64 / write, mib as f64 / read, walk * 1e3])
    }
}

async fn seconds(swarm: &Swarm, guest: Ipv4Addr, command: &str) -> Result<f64> {
    let (shell, began) = (shell::open(&swarm.nodes[0], guest).await?, Instant::now());
    let command = format!("{{ {command}; }} 2>&1");
    timeout(patience(), shell::exchange(shell, &command, 0, 0)).await.context("it hangs")??;
    Ok(began.elapsed().as_secs_f64())
}

async fn start_ours(swarm: &Swarm) -> Result<Ipv4Addr> {
    swarm.load_busybox().await?;
    let path = swarm.file(FOLDER).to_string_lossy().into_owned();
    let bind = Some(Bind { path, on_client_node: true, ..Bind::default() });
    let mounts = vec![Mount { bind, target: "/work".into(), ..Mount::default() }];
    Ok(shell::start(&swarm.nodes[0], BUSYBOX_IMAGE, mounts).await?.ip.parse()?)
}

async fn start_peer(swarm: &Swarm, is_emulated: bool) -> Result<(Instance, Process)> {
    let (node, socket) = (&swarm.nodes[0], swarm.file("virtiofs"));
    // It would leave its process id in the host's /run.
    let server =
        UNSHARE.job("--mount sh -c")?.arg(r#"mount -n -t tmpfs none /run && exec "$0" "$@""#);
    let server = server.arg(VIRTIOFSD.path()?).words("--socket-path=virtiofs -o cache=auto -o");
    let server = server.arg(format!("source={}", swarm.file(FOLDER).display()));
    let mut server = server.dir(&swarm.file("")).inside(&node.netns).spawn()?;
    server.until(async |_| Ok(fs::metadata(&socket)?)).await?;

    let network = microvm::lay_network(node).await?;
    let script =
        format!("{PRELUDE}mkdir /work; mount -t virtiofs work /work\n{network}\n{}", shell::SERVE);
    pack_initramfs(&swarm.file("files"), &script).await?;
    let memory_kib = microvm::memory_kib(LINUX_MIB, is_emulated);
    let devices = format!(
        "{} -object memory-backend-memfd,id=ram,size={memory_kib}K,share=on -M memory-backend=ram \
         -chardev socket,id=files,path=virtiofs \
         -device vhost-user-fs-device,chardev=files,tag=work,queue-size=1024,bus=virtio-mmio-bus.0",
        microvm::nic("ifname=peer0", 0)
    );
    let command = microvm::linux(swarm, node, "files", microvm::SLOTS).await?.words(&devices);
    Ok((Instance::start(swarm, node, command).await?, server))
}
