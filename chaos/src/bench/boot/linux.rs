//! A Linux guest on either side, with the same kernel and BusyBox: its start, and its devices.

use std::fs;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use ignite_client::api::{CreateVmRequest, LogOptions, StreamLogsRequest, VmSpec};
use tokio::time::{sleep, timeout};

use super::{Bench, IGNITE, PEER, timed};
use crate::bench::microvm::{
    self, Instance, PEER_GUEST, PRELUDE, SERIAL, linux_cmdline, pack_initramfs,
};
use crate::bench::shell::{self, BLOCK_BYTES, SERVE};
use crate::host::{in_lab, patience};
use crate::image::BUSYBOX_IMAGE;
use crate::process::{Job, Tool};
use crate::report::Target;
use crate::vm::Vm;

pub const MKE2FS: Tool = Tool::new("mke2fs", "e2fsprogs");

const MEMORY_MIB: u64 = 256;
const NAME: &str = "linux";

async fn run(bench: &Bench<'_>, script: &str) -> Result<()> {
    let spec = VmSpec {
        image: BUSYBOX_IMAGE.into(),
        command: ["/bin/sh", "-c", script].map(String::from).into(),
        memory_mb: MEMORY_MIB,
        ..VmSpec::default()
    };
    let request = CreateVmRequest {
        name: NAME.into(),
        spec: Some(spec),
        no_pull: true,
        ..Default::default()
    };
    bench.node.client.create_vm(request).await?;
    Ok(())
}

async fn peer_command(bench: &Bench<'_>, initramfs: &str, cmdline: &str) -> Result<Job> {
    let kernel = microvm::kernel(bench.node).await?;
    fs::write(bench.swarm.file(SERIAL), "")?;
    let qemu = microvm::command(bench.swarm, bench.node, MEMORY_MIB, bench.is_emulated)?;
    let qemu = qemu.arg("-kernel").arg(kernel).arg("-initrd").arg(initramfs);
    Ok(qemu.arg("-append").arg(format!("{} {cmdline}", linux_cmdline(bench.tsc_khz))))
}

/// QEMU's guest has no device at all, and its init only prints.
pub async fn start(bench: &mut Bench<'_>) -> Result<()> {
    const MEASURE: &str = "start_ms";
    const SCRIPT: &str = "echo started; exec sleep 1000000";
    bench.swarm.load_busybox().await?;
    pack_initramfs(&bench.swarm.file("start"), "echo started; /busybox sleep 1000000").await?;
    // The first of each warms the caches.
    for (turn, side) in [vec![IGNITE, PEER], bench.turns()].concat().into_iter().enumerate() {
        let took = if side == PEER {
            start_peer(bench).await?
        } else {
            let began = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs_f64() * 1e3;
            run(bench, SCRIPT).await?;
            let options = Some(LogOptions { follow: true, ..Default::default() });
            let mut log = bench
                .node
                .client
                .stream_logs(StreamLogsRequest { vm: NAME.into(), options })
                .await?;
            let first = timeout(patience(), log.message()).await??;
            Vm::find(&bench.swarm.nodes, NAME).await?.remove().await?;
            first.context("the guest printed nothing")?.time as f64 - began
        };
        if turn >= 2 {
            bench.record(MEASURE, side, took);
        }
    }
    bench.compare(MEASURE, Target::AtMost(0.3));
    Ok(())
}

async fn start_peer(bench: &Bench<'_>) -> Result<f64> {
    let command = peer_command(bench, "start", "").await?;
    let poll = Duration::from_millis(if in_lab() { 50 } else { 1 });
    let began = Instant::now();
    let mut qemu = Instance::start(bench.swarm, bench.node, command).await?;
    while !qemu.output(bench.swarm)?.contains("started") {
        ensure!(began.elapsed() < patience(), "QEMU's guest does not start");
        sleep(poll).await;
    }
    Ok(began.elapsed().as_secs_f64() * 1e3)
}

/// Both guests offer a shell on a port, and work in a folder on ext4.
pub async fn devices(bench: &mut Bench<'_>) -> Result<()> {
    bench.swarm.load_busybox().await?;
    run(bench, &format!("mkdir /work; {SERVE}")).await?;
    let vm = Vm::find(&bench.swarm.nodes, NAME).await?;
    let _qemu = serve_peer(bench).await?;

    let (mib, ours) = (bench.options.transfer, vm.info.ip.parse()?);
    let blocks = format!("bs={BLOCK_BYTES} count={}", (mib << 20) / BLOCK_BYTES as u64);
    let bytes = mib << 20;
    let cases = [
        ("disk_write", format!("dd if=/dev/zero of=file {blocks} oflag=direct conv=fsync"), 0, 0),
        ("disk_read", format!("dd if=file of=/dev/null {blocks} iflag=direct"), 0, 0),
        ("network_in", format!("dd of=/dev/null {blocks} iflag=fullblock"), bytes, 0),
        ("network_out", format!("dd if=/dev/zero {blocks}"), 0, bytes),
    ];
    for (name, command, sent, received) in cases {
        let measure = format!("{name}_mib_per_second");
        let command = format!("{command} status=none");
        for side in bench.turns() {
            let shell =
                shell::open(bench.node, if side == PEER { PEER_GUEST } else { ours }).await?;
            let exchange = timeout(patience(), shell::exchange(shell, &command, sent, received));
            let (ms, ()) = timed(async { exchange.await? }).await?;
            bench.record(&measure, side, mib as f64 / ms * 1e3);
        }
        bench.compare(&measure, Target::AtLeast(if name == "network_in" { 1.2 } else { 1.0 }));
    }
    vm.remove().await
}

async fn serve_peer(bench: &Bench<'_>) -> Result<Instance> {
    let network = microvm::lay_network(bench.node).await?;
    let script = format!("{PRELUDE}mkdir /work; mount -t ext4 /dev/vda /work\n{network}\n{SERVE}");
    pack_initramfs(&bench.swarm.file("devices"), &script).await?;
    let format = MKE2FS.job("-q -t ext4 -E lazy_itable_init=0,lazy_journal_init=0")?;
    let size = format!("{}M", bench.options.transfer * 2 + 1024);
    format.arg(bench.swarm.file("disk")).arg(size).output().await?;
    let command =
        peer_command(bench, "devices", microvm::SLOTS).await?.words(microvm::NETWORK).words(
            "-drive id=disk,file=disk,format=raw,if=none \
         -device virtio-blk-device,drive=disk,bus=virtio-mmio-bus.0",
        );
    Instance::start(bench.swarm, bench.node, command).await
}
