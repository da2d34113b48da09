//! `bench disk`: fio's small random reads and writes in a guest, beside QEMU's microvm.
//!
//! Both guests have the same kernel and files. QEMU's has a disk for each of its two ways to do I/O.

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::figures::{Figures, IGNITE};
use super::microvm::{self, MKE2FS, PEER_GUESTS, PRELUDE, QEMU, pack_initramfs};
use super::{order, shell};
use crate::comparison::Target;
use crate::image::BUSYBOX;
use crate::lan::{IP, NFT};
use crate::process::{Process, require};
use crate::report::Report;
use crate::site::Site;
use crate::swarm::{Engine, Node, Swarm};
use crate::units;

/// Each side, and the folder in which its guest works.
const SIDES: [(&str, &str); 3] =
    [(IGNITE, "/work"), ("qemu", "/work"), ("qemu_io_uring", "/uring")];
const MEASURES: [(&str, &str); 2] = [("random_read_iops", "read"), ("random_write_iops", "write")];
const DEPTH: u8 = 32;

#[derive(clap::Args)]
pub struct Options {
    /// The archive that `scripts/images fio` makes
    #[arg(long, value_name = "IMAGE_ARCHIVE")]
    image: PathBuf,
    /// Samples of each figure
    #[arg(long, default_value_t = 7, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=100))]
    rounds: u8,
    /// The length of one sample
    #[arg(long, default_value = "3s", value_name = "TIME", value_parser = units::seconds)]
    duration: u64,
    /// Of the file that is read and written
    #[arg(long, default_value = "64M", value_name = "SIZE", value_parser = units::guest_memory)]
    size: u64,
    /// With qemu, both sides are emulated
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(&[IP, NFT, QEMU, BUSYBOX, MKE2FS])?;
        ensure!(self.image.is_file(), "there is no image archive {}", self.image.display());
        ensure!(self.duration <= 60, "the --duration may be at most 60s");
        let swarm = Swarm::up(site, self.engine, 1).await?;
        swarm.explain(self.measure(&swarm).await)
    }

    async fn measure(&self, swarm: &Swarm) -> Result<Report> {
        let (node, mut build) = (&swarm.nodes[0], swarm.describe_build().await?);
        build["qemu"] = QEMU.version("--version").await?.into();
        let ours = shell::start(node, &swarm.load(&self.image).await?, Vec::new()).await?;
        let _qemu = self.start_peer(swarm).await?;
        let guests = [ours.ip.parse()?, PEER_GUESTS[0], PEER_GUESTS[0]];
        build["fio"] = shell::output(node, guests[0], "fio --version").await?.trim().into();
        for (guest, (side, folder)) in guests.into_iter().zip(SIDES) {
            let fill =
                format!("of={folder}/file bs=1M count={} oflag=direct conv=fsync", self.size);
            shell::output(node, guest, &format!("dd if=/dev/zero {fill}")).await.context(side)?;
            // An emulator translates fio the first time.
            self.sample(node, guest, folder, "read").await.context(side)?;
        }

        let mut figures = Figures::default();
        for (measure, way) in MEASURES {
            for at in (0..self.rounds.into()).flat_map(|round| order(round, SIDES.len())) {
                let (side, folder) = SIDES[at];
                let iops = self.sample(node, guests[at], folder, way).await.context(side)?;
                figures.record(measure, side, iops);
            }
            for (peer, _) in &SIDES[1..] {
                figures.compare(measure, peer, Target::AtLeast(1.0));
            }
        }
        let parameters = json!({ "rounds": self.rounds, "seconds": self.duration, "size_mib": self.size, "depth": DEPTH });
        Ok(figures.report("bench disk", build, parameters))
    }

    /// It ends with a sync, which is not timed, so that the next side does not pay for these writes.
    async fn sample(&self, node: &Node, guest: Ipv4Addr, folder: &str, way: &str) -> Result<f64> {
        let fio = format!(
            "fio --name=job --filename={folder}/file --rw=rand{way} --bs=4k --iodepth={DEPTH} \
             --ioengine=libaio --direct=1 --time_based --runtime={} --gtod_reduce=1 --thread \
             --output-format=json --output=/tmp/result && sync {folder}/file && cat /tmp/result",
            self.duration
        );
        let result: Value = serde_json::from_str(&shell::output(node, guest, &fio).await?)
            .context("cannot read fio's result")?;
        result["jobs"][0][way]["iops"].as_f64().context("fio gave no rate")
    }

    /// The image's one layer is the first disk, and the guest's root.
    async fn start_peer(&self, swarm: &Swarm) -> Result<Process> {
        let (node, root) = (&swarm.nodes[0], swarm.file("root"));
        fs::create_dir(&root)?;
        let unpack = r#"tar -xOf "$0" layer.tar | tar -xC "$1""#;
        BUSYBOX.job("sh -c")?.arg(unpack).arg(&self.image).arg(&root).output().await?;
        let drives = [
            microvm::lay_disk(swarm, 0, self.size, Some(&root), "threads").await?,
            microvm::lay_disk(swarm, 2, self.size, None, "io_uring").await?,
        ];
        let network = microvm::lay_network(node).await?;
        let script = format!(
            "{PRELUDE}{network}
            mkdir /new; mount -t ext4 /dev/vda /new; cd /new; mkdir -p dev proc uring
            mount -t ext4 /dev/vdb uring; mount -t devtmpfs dev dev; mount -t proc proc proc
            exec chroot . /bin/sh -c '{}'",
            shell::SERVE
        );
        pack_initramfs(&swarm.file("fio"), &script).await?;
        let command = microvm::linux(swarm, node, "fio", microvm::SLOTS).await?;
        command.words(&microvm::nic("ifname=peer0", 0)).words(&drives.join(" ")).spawn()
    }
}
