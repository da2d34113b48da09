//! Storing the probe and bringing it back. Whatever comes back must pass its own checks.

use anyhow::Result;
use ignite_client::api::{
    Branch, CreateSnapshotRequest, RestoreSnapshotRequest, SnapshotInfo, StartVmRequest,
};

use super::probe::{Probe, save};
use super::{Bench, IGNITE, PEER, timed};
use crate::comparison::Target;
use crate::passes;
use crate::vm::Vm;

const HOT_MIB: u64 = 2;
/// How much more the large probe may take, and still count as flat.
const FLAT: Target = Target::AtMost(2.0);

async fn check(vm: &mut Vm) -> Result<()> {
    passes::watch(1, async || vm.output().await).await.map(drop)
}

async fn take(bench: &Bench<'_>, vm: &Vm) -> Result<SnapshotInfo> {
    let request = CreateSnapshotRequest { vm: vm.info.id.clone(), label: String::new() };
    Ok(bench.node.client.create_snapshot(request).await?)
}

/// The milliseconds to hibernate, and to resume.
async fn sleep_and_wake(bench: &Bench<'_>, vm: &mut Vm) -> Result<(f64, f64)> {
    let request = StartVmRequest { vm: vm.info.id.clone(), no_wait: false };
    let client = &bench.node.client;
    let (down, _) = timed(async { Ok(client.hibernate_vm(request.clone()).await?) }).await?;
    let (up, _) = timed(async { Ok(client.resume_vm(request).await?) }).await?;
    check(vm).await?;
    Ok((down, up))
}

async fn restore_peer(bench: &Bench<'_>, probe: Probe) -> Result<f64> {
    let (took, mut qemu) = timed(probe.restore_peer(bench)).await?;
    passes::watch(1, async || qemu.output(bench.swarm)).await?;
    Ok(took)
}

pub async fn restore(bench: &mut Bench<'_>) -> Result<()> {
    for (size, memory_mib) in [("small", bench.options.small), ("large", bench.options.large)] {
        let probe = Probe { memory_mib, hot_mib: HOT_MIB };
        let [branch, resume] = ["branch", "resume"].map(|name| format!("{name}_{size}_ms"));
        save(bench, &mut probe.run_peer(bench).await?).await?;
        let mut vm = probe.run(bench, "original").await?;
        for _ in 0..bench.options.rounds {
            let (_, up) = sleep_and_wake(bench, &mut vm).await?;
            bench.figures.record(&resume, IGNITE, up);
        }
        let snapshot = take(bench, &vm).await?.id;
        // So that it takes no processor from either side.
        let original = StartVmRequest { vm: vm.info.id.clone(), no_wait: false };
        bench.node.client.pause_vm(original).await?;
        for side in bench.turns() {
            if side == PEER {
                let took = restore_peer(bench, probe).await?;
                [&branch, &resume]
                    .iter()
                    .for_each(|measure| bench.figures.record(measure, PEER, took));
                continue;
            }
            let request = RestoreSnapshotRequest {
                snapshot: snapshot.clone(),
                vm: vm.info.id.clone(),
                branch: Some(Branch { name: "branch".into(), ..Default::default() }),
            };
            let client = &bench.node.client;
            let (took, _) = timed(async { Ok(client.restore_snapshot(request).await?) }).await?;
            let mut copy = Vm::find(&bench.swarm.nodes, "branch").await?;
            check(&mut copy).await?;
            copy.remove().await?;
            bench.figures.record(&branch, IGNITE, took);
        }
        vm.remove().await?;
        [&branch, &resume]
            .iter()
            .for_each(|measure| bench.figures.compare(measure, PEER, Target::AtMost(0.25)));
    }
    for name in ["branch", "resume"] {
        let small = bench.figures.samples(&format!("{name}_small_ms"), IGNITE);
        bench.figures.compare_with(&format!("{name}_large_ms"), ("small", &small), FLAT);
    }
    Ok(())
}

/// The first snapshot is whole, and is not counted.
pub async fn snapshot(bench: &mut Bench<'_>) -> Result<()> {
    let (small, large) = (bench.options.small, bench.options.large);
    let cases =
        [("small", small, HOT_MIB), ("large", large, HOT_MIB), ("busy", large, 8 * HOT_MIB)];
    for (case, memory_mib, hot_mib) in cases {
        let mut vm = Probe { memory_mib, hot_mib }.run(bench, "original").await?;
        take(bench, &vm).await?;
        for _ in 0..bench.options.rounds {
            check(&mut vm).await?;
            let taken = take(bench, &vm).await?;
            bench.figures.record(&format!("snapshot_{case}_pause_ms"), IGNITE, taken.pause_ms);
            let mib = taken.added_bytes as f64 / f64::from(1 << 20);
            bench.figures.record(&format!("snapshot_{case}_mib"), IGNITE, mib);
        }
        vm.remove().await?;
    }
    for figure in ["pause_ms", "mib"] {
        let small = bench.figures.samples(&format!("snapshot_small_{figure}"), IGNITE);
        bench.figures.compare_with(&format!("snapshot_large_{figure}"), ("small", &small), FLAT);
    }
    Ok(())
}

/// Each sample is of a new guest, so both sides write all of it. `again` is our second time.
pub async fn hibernate(bench: &mut Bench<'_>) -> Result<()> {
    const MEASURE: &str = "hibernate_and_resume_ms";
    let probe = Probe { memory_mib: bench.options.small, hot_mib: HOT_MIB };
    for side in bench.turns() {
        if side == PEER {
            let mut qemu = probe.run_peer(bench).await?;
            let (down, ()) = timed(save(bench, &mut qemu)).await?;
            drop(qemu);
            let up = restore_peer(bench, probe).await?;
            bench.figures.record(MEASURE, PEER, down + up);
            continue;
        }
        let mut vm = probe.run(bench, "original").await?;
        for measure in [MEASURE, "hibernate_and_resume_again_ms"] {
            let (down, up) = sleep_and_wake(bench, &mut vm).await?;
            bench.figures.record(measure, IGNITE, down + up);
        }
        vm.remove().await?;
    }
    bench.figures.compare(MEASURE, PEER, Target::AtMost(0.5));
    Ok(())
}
