//! A Linux guest on either side, with the same kernel and BusyBox: its start, and its devices.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use ignite_client::api::{CreateVmRequest, LogOptions, StreamLogsRequest, VmSpec};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::{Bench, IGNITE, PEER, timed};
use crate::bench::microvm::{self, Instance, PRELUDE, SERIAL, linux_cmdline, pack_initramfs};
use crate::host::{in_lab, patience};
use crate::image::BUSYBOX_IMAGE;
use crate::lan::IP;
use crate::process::{Job, Tool, eventually};
use crate::report::Target;
use crate::vm::Vm;

pub const MKE2FS: Tool = Tool::new("mke2fs", "e2fsprogs");

const MEMORY_MIB: u64 = 256;
const NAME: &str = "linux";
const SHELL_PORT: u16 = 5000;
const BLOCK_BYTES: usize = 256 << 10;
/// From the range set aside for benchmarks by RFC 2544.
const PEER_HOST: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const PEER_GUEST: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);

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
    let kernel = bench.node.info().await?.kernel;
    ensure!(!kernel.is_empty(), "there is no guest kernel; run `ignite kernel build`");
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
    bench.compare(MEASURE, Target::AtMost(0.5));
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
    let serve = format!("cd /work; exec nc -ll -p {SHELL_PORT} -e /bin/sh");
    bench.swarm.load_busybox().await?;
    run(bench, &format!("mkdir /work; {serve}")).await?;
    let vm = Vm::find(&bench.swarm.nodes, NAME).await?;
    let _qemu = serve_peer(bench, &serve).await?;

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
        for side in bench.turns() {
            let shell = open_shell(bench, if side == PEER { PEER_GUEST } else { ours }).await?;
            let exchange = timeout(patience(), exchange(shell, &command, sent, received));
            let (ms, ()) = timed(async { exchange.await? }).await?;
            bench.record(&measure, side, mib as f64 / ms * 1e3);
        }
        bench.compare(&measure, Target::AtLeast(1.0));
    }
    vm.remove().await
}

async fn serve_peer(bench: &Bench<'_>, serve: &str) -> Result<Instance> {
    let script = format!(
        "{PRELUDE}mkdir /work; mount -t ext4 /dev/vda /work
ip address add {PEER_GUEST}/24 dev eth0; ip link set eth0 up\n{serve}"
    );
    pack_initramfs(&bench.swarm.file("devices"), &script).await?;
    let format = MKE2FS.job("-q -t ext4 -E lazy_itable_init=0,lazy_journal_init=0")?;
    let size = format!("{}M", bench.options.transfer * 2 + 1024);
    format.arg(bench.swarm.file("disk")).arg(size).output().await?;
    let address = format!("address add {PEER_HOST}/24 dev peer");
    for words in ["tuntap add peer mode tap vnet_hdr", &address, "link set peer up"] {
        IP.job(words)?.inside(&bench.node.netns).output().await?;
    }
    let slots = "virtio_mmio.device=512@0xfeb00000:5 virtio_mmio.device=512@0xfeb00200:6";
    let command = peer_command(bench, "devices", slots).await?.words(
        "-global virtio-mmio.force-legacy=false -drive id=disk,file=disk,format=raw,if=none \
         -device virtio-blk-device,drive=disk,bus=virtio-mmio-bus.0 \
         -netdev tap,id=net,ifname=peer,script=no,downscript=no \
         -device virtio-net-device,netdev=net,bus=virtio-mmio-bus.1",
    );
    Instance::start(bench.swarm, bench.node, command).await
}

async fn open_shell(bench: &Bench<'_>, guest: Ipv4Addr) -> Result<TcpStream> {
    let attempt = async || {
        let mut shell = bench.node.dial(SocketAddr::from((guest, SHELL_PORT))).await?;
        shell.set_nodelay(true)?;
        shell.write_all(b"echo\n").await?;
        shell.read_u8().await?;
        anyhow::Ok(shell)
    };
    eventually("the guest's shell", async || Ok(attempt().await)).await
}

/// Runs a command that takes and gives so many bytes, to a successful end.
async fn exchange(mut shell: TcpStream, command: &str, sent: u64, received: u64) -> Result<()> {
    shell.write_all(format!("echo; {command} status=none; echo $?; exit\n").as_bytes()).await?;
    // By now the shell has read its line, and will not read ahead into the data.
    shell.read_u8().await?;
    io::copy_buf(&mut BufReader::with_capacity(BLOCK_BYTES, io::repeat(1).take(sent)), &mut shell)
        .await?;
    let mut output = BufReader::with_capacity(BLOCK_BYTES, shell);
    io::copy_buf(&mut (&mut output).take(received), &mut io::sink()).await?;
    let mut code = String::new();
    output.read_to_string(&mut code).await?;
    ensure!(code == "0\n", "the guest's `{command}` ended with {code:?}");
    Ok(())
}
