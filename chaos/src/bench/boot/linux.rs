//! A Linux guest on either side, with the same kernel and BusyBox: its start, its devices,
//! and its traffic with a neighbour.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use ignite_client::api::{LogOptions, StreamLogsRequest, VmInfo};
use tokio::time::{sleep, timeout};

use super::{Bench, IGNITE, PEER, timed};
use crate::bench::microvm::{self, Instance, PEER_GUESTS, PRELUDE, pack_initramfs};
use crate::bench::shell::{self, BLOCK_BYTES, SERVE};
use crate::comparison::Target;
use crate::host::{in_lab, patience};
use crate::image::BUSYBOX_IMAGE;
use crate::process::Process;
use crate::vm::Vm;

const SOURCE_PORT: u16 = 5001;

async fn remove(bench: &Bench<'_>, vm: &VmInfo) -> Result<()> {
    Vm::find(&bench.swarm.nodes, &vm.id).await?.remove().await
}

/// The arguments with which `dd` moves a sample's bytes.
fn blocks(bench: &Bench<'_>) -> String {
    format!("bs={BLOCK_BYTES} count={}", block_count(bench))
}

fn block_count(bench: &Bench<'_>) -> u64 {
    (bench.options.transfer << 20) / BLOCK_BYTES as u64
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
            let vm = shell::run(bench.node, BUSYBOX_IMAGE, SCRIPT, Vec::new()).await?;
            let options = Some(LogOptions { follow: true, ..Default::default() });
            let mut log = bench
                .node
                .client
                .stream_logs(StreamLogsRequest { vm: vm.id.clone(), options })
                .await?;
            let first = timeout(patience(), log.message()).await??;
            remove(bench, &vm).await?;
            first.context("the guest printed nothing")?.time as f64 - began
        };
        if turn >= 2 {
            bench.figures.record(MEASURE, side, took);
        }
    }
    bench.figures.compare(MEASURE, PEER, Target::AtMost(0.3));
    Ok(())
}

async fn start_peer(bench: &Bench<'_>) -> Result<f64> {
    let command = microvm::linux(bench.swarm, bench.node, "start", "").await?;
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
    let vm = shell::start(bench.node, BUSYBOX_IMAGE, Vec::new()).await?;
    let _qemu = serve_peer(bench).await?;

    let (mib, ours) = (bench.options.transfer, vm.ip.parse()?);
    let blocks = blocks(bench);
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
                shell::open(bench.node, if side == PEER { PEER_GUESTS[0] } else { ours }).await?;
            let exchange = timeout(patience(), shell::exchange(shell, &command, sent, received));
            let (ms, ()) = timed(async { exchange.await? }).await?;
            bench.figures.record(&measure, side, mib as f64 / ms * 1e3);
        }
        bench.figures.compare(
            &measure,
            PEER,
            Target::AtLeast(if name == "network_in" { 1.2 } else { 1.0 }),
        );
    }
    remove(bench, &vm).await
}

async fn serve_peer(bench: &Bench<'_>) -> Result<Process> {
    let network = microvm::lay_network(bench.node).await?;
    let script = format!("{PRELUDE}mkdir /work; mount -t ext4 /dev/vda /work\n{network}\n{SERVE}");
    pack_initramfs(&bench.swarm.file("devices"), &script).await?;
    let disk = microvm::lay_disk(bench.swarm, 0, bench.options.transfer, None, "threads").await?;
    let command = microvm::linux(bench.swarm, bench.node, "devices", microvm::SLOTS).await?;
    command.words(&microvm::nic("ifname=peer0", 0)).words(&disk).spawn()
}

/// One guest reads a TCP stream from another. QEMU's two share a bridge.
pub async fn neighbours(bench: &mut Bench<'_>) -> Result<()> {
    const MEASURE: &str = "network_between_mib_per_second";
    let (swarm, hosts) = (bench.swarm, &bench.swarm.nodes);
    let script = format!(
        "nc -ll -p {SOURCE_PORT} -e /bin/sh -c 'exec dd if=/dev/zero bs={BLOCK_BYTES} status=none' &\n{SERVE}"
    );
    swarm.load_busybox().await?;
    microvm::lay_bridge(&hosts[1]).await?;
    let (mut vms, mut qemus) = (Vec::new(), Vec::new());
    for (number, address) in (0..).zip(PEER_GUESTS) {
        vms.push(shell::run(bench.node, BUSYBOX_IMAGE, &script, Vec::new()).await?);
        let (name, network) = (format!("neighbour{number}"), microvm::take_address(address));
        pack_initramfs(&swarm.file(&name), &format!("{PRELUDE}{network}\n{script}")).await?;
        let command = microvm::linux(swarm, &hosts[1], &name, microvm::SLOTS).await?;
        qemus.push(command.words(&microvm::nic(&format!("ifname=peer{number}"), number)).spawn()?);
    }
    let ours = [vms[0].ip.parse()?, vms[1].ip.parse()?];
    let (blocks, count) = (blocks(bench), block_count(bench));
    // The first of each warms the caches.
    for (turn, side) in [vec![IGNITE, PEER], bench.turns()].concat().into_iter().enumerate() {
        let (host, [reader, source]) =
            if side == PEER { (&hosts[1], PEER_GUESTS) } else { (&hosts[0], ours) };
        shell::open(host, source).await?;
        let command = format!(
            "nc {source} {SOURCE_PORT} -e /bin/sh -c 'exec dd of=/dev/null {blocks} iflag=fullblock 2>/work/count'; \
             grep -q '^{count}+0 records in' /work/count"
        );
        let exchange =
            timeout(patience(), shell::exchange(shell::open(host, reader).await?, &command, 0, 0));
        let (ms, ()) = timed(async { exchange.await? }).await?;
        if turn >= 2 {
            bench.figures.record(MEASURE, side, bench.options.transfer as f64 / ms * 1e3);
        }
    }
    bench.figures.compare(MEASURE, PEER, Target::AtLeast(1.0));
    for vm in &vms {
        remove(bench, vm).await?;
    }
    Ok(())
}
