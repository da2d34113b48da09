//! `soak teleport`: a busy Linux guest goes round three nodes, and nothing about it may change.
//!
//! Each move is verified by hashes. After it the guest reads back what it wrote, a sleeper on each
//! vCPU wakes and finds that time has not gone back, and one TCP connection goes on, checked byte for
//! byte.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use ignite_client::api::MigrateVmRequest;
use serde_json::{Value, json};

use super::echo::Echo;
use crate::lan::{IP, NFT};
use crate::process::require;
use crate::report::{Report, note};
use crate::site::Site;
use crate::stats::{figure, median};
use crate::swarm::{Engine, Swarm};
use crate::vm::Vm;
use crate::{passes, units};

const VCPUS: u32 = 2;
const PORT: u16 = 7000;

/// Each pass writes one of eight files, then reads it and the oldest back from the disk itself.
const WORKLOAD: &str = r#"set -e
nc -ll -p "$0" -e cat &
mkdir /data; cd /data
for cpu in 1 2; do
    taskset $cpu sh -c 'last=0; while sleep 0.2; do
        read now _ </proc/uptime; now=${now%.*}${now#*.}
        [ "$now" -ge "$last" ] || echo "probe: CORRUPT clock"
        last=$now; : >/dev/shm/woke$0
    done' $cpu &
done
pass=0
while pass=$((pass + 1)); do
    new=$((pass % 8)) old=$(((pass + 1) % 8))
    dd if=/dev/urandom of=/dev/shm/$new bs=64k count=4 iflag=fullblock status=none
    dd if=/dev/shm/$new of=$new bs=64k conv=fsync status=none
    echo 1 >/proc/sys/vm/drop_caches
    for file in $new $old; do
        [ ! -e /dev/shm/$file ] || cmp $file /dev/shm/$file || { echo "probe: CORRUPT"; exit 1; }
    done
    until [ -e /dev/shm/woke1 ] && [ -e /dev/shm/woke2 ]; do sleep 0.05; done
    rm /dev/shm/woke?
    echo "probe: pass $pass"
done"#;
/// After this many whole passes, every file has been read back.
const PASSES_A_SWEEP: u64 = 8;

#[derive(clap::Args)]
pub struct Options {
    /// A BusyBox image archive, as `scripts/images busybox` makes
    #[arg(long, value_name = "IMAGE_ARCHIVE")]
    image: PathBuf,
    /// How many moves to make
    #[arg(long, default_value_t = 100, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=10_000))]
    moves: u16,
    /// The guest's memory
    #[arg(long, default_value = "96M", value_name = "SIZE", value_parser = units::guest_memory)]
    memory: u64,
    /// What runs the guest
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
    /// The budget for each last transfer; a long one spares a slow host many rounds
    #[arg(long, default_value_t = 10, value_name = "MS")]
    max_blackout_ms: u32,
    /// The longest that one move may take
    #[arg(long, default_value = "5m", value_name = "TIME", value_parser = units::seconds)]
    timeout: u64,
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(&[IP, NFT])?;
        ensure!(self.image.is_file(), "there is no image archive {}", self.image.display());
        let swarm = Swarm::up(site, self.engine, 3).await?;
        swarm.explain(self.soak(&swarm).await)
    }

    async fn soak(&self, swarm: &Swarm) -> Result<Report> {
        let image = swarm.load(&self.image).await?;
        let words = format!(
            "service create --name soak --vcpus {VCPUS} --memory {}M --disk-size 64M \
             -p {PORT}:{PORT} {image} sh -c",
            self.memory
        );
        swarm.ignite(&words).arg(WORKLOAD).arg(PORT.to_string()).output().await?;
        let mut vm = Vm::find(&swarm.nodes, "soak.1").await?;
        passes::watch(0, async || vm.output().await).await?;
        let entrance = SocketAddr::from((swarm.nodes[0].address, PORT));
        let (echo, stream) = Echo::open(&swarm.nodes[1], entrance).await?;

        let start = Instant::now();
        let (samples, disk_passes) = tokio::select! {
            outcome = self.go_round(swarm, &mut vm, &echo) => outcome?,
            error = echo.run(stream) => return Err(error.context("the TCP connection broke")),
        };
        let (seconds, echoed_bytes) = (start.elapsed().as_secs(), echo.bytes());
        let middle = |name: &str| median(samples.iter().filter_map(|sample| sample[name].as_f64()));
        let text = format!(
            "{} verified moves in {seconds} s, with a median blackout of {} ms.\n\
             One connection echoed {echoed_bytes} bytes, and the guest made {disk_passes} passes \
             over its disk.",
            samples.len(),
            figure(middle("blackout_ms"))
        );
        Ok(Report {
            name: "soak teleport",
            build: swarm.describe_build().await?,
            parameters: json!({ "moves": self.moves, "vcpus": VCPUS, "memory_mib": self.memory }),
            results: json!({
                "moves": samples.len(),
                "seconds": seconds,
                "echoed_bytes": echoed_bytes,
                "disk_passes": disk_passes,
                "total_ms": middle("total_ms"),
                "blackout_ms": middle("blackout_ms"),
                "samples": samples,
            }),
            text,
            comparisons: Vec::new(),
        })
    }

    /// Returns the moves, and how many passes the guest has made.
    async fn go_round(&self, swarm: &Swarm, vm: &mut Vm, echo: &Echo) -> Result<(Vec<Value>, u64)> {
        let ring = swarm.nodes.iter().cycle();
        let home = vm.info.node.clone();
        let targets = ring.skip_while(|node| node.name != home).skip(1);
        let mut samples = Vec::new();
        for (number, to) in (1..=self.moves).zip(targets) {
            let step = async {
                let how = MigrateVmRequest {
                    timeout_ms: self.timeout * 1000,
                    max_blackout_ms: self.max_blackout_ms,
                    verify: true,
                    ..Default::default()
                };
                let moved = vm.teleport(to, how).await?;
                passes::watch(0, async || vm.output().await).await?;
                echo.await_fresh_bytes().await;
                anyhow::Ok(moved.result)
            };
            let result = step.await.with_context(|| format!("move {number}"))?;
            note(&format!(
                "Move {number} of {}: to {} in {:.0} ms",
                self.moves, to.name, result.total_ms
            ));
            samples.push(json!({
                "from": result.from,
                "to": result.to,
                "total_ms": result.total_ms,
                "blackout_ms": result.blackout_ms,
                "throttle_percent": result.throttle_percent,
                "verified": result.verified,
            }));
        }
        Ok((samples, passes::watch(PASSES_A_SWEEP, async || vm.output().await).await?))
    }
}
