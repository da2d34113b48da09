//! Clients of the labels, and of teleport. Each call goes to a node picked at random.

use std::time::Duration;

use fastrand::Rng;
use ignite_client::api::{MigrateVmRequest, VmInfo};
use tokio::time::timeout;

use super::journal::{Op, Outcome};
use super::register::REGISTERS;
use super::{LASTING_SERVICES, Run, pause};
use crate::host::in_lab;
use crate::swarm::{Guests, Node};

/// Longer than a node takes to refuse for want of a quorum, so that its promise is put to the test.
pub fn call_limit() -> Duration {
    Duration::from_secs(if in_lab() { 60 } else { 5 })
}

/// The registers are labels of the first nodes, which are never removed. Returns the version.
pub async fn read(run: &Run<'_>, through: &Node, register: usize) -> Result<u64, Outcome> {
    let reading = async {
        let mut node = through.client.get_node(&run.swarm.nodes[register].name).await?;
        Ok((node.version, node.labels.remove("value").unwrap_or_default()))
    };
    let op = |seen: Option<&(u64, String)>| Op::Read { register, seen: seen.cloned() };
    run.journal.call(through, call_limit(), reading, op).await.map(|(version, _)| version)
}

pub async fn use_registers(run: &Run<'_>, mut rng: Rng) {
    while !run.is_over.get() {
        let register = rng.usize(..REGISTERS);
        if let Ok(if_version) = read(run, run.any_node(&mut rng), register).await {
            let (through, value) = (run.any_node(&mut rng), format!("{:016x}", rng.u64(..)));
            let write =
                through.label(&run.swarm.nodes[register].name, value.clone(), Some(if_version));
            let op = |_: Option<&()>| Op::Write { register, if_version, value };
            let _ = run.journal.call(through, call_limit(), write, op).await;
        }
        pause(&mut rng, 10..120).await;
    }
}

pub async fn teleport(run: &Run<'_>, mut rng: Rng) {
    while !run.is_over.get() {
        let (through, to) = (run.any_node(&mut rng), run.any_node(&mut rng));
        if let Ok(Ok(mut vms)) = timeout(call_limit(), through.running()).await {
            vms.retain(|vm| {
                vm.node != to.name && LASTING_SERVICES.iter().any(|(name, _)| vm.service == *name)
            });
            if let Some(vm) = rng.choice(&vms) {
                let _ = move_vm(run, through, vm, to).await;
            }
        }
        pause(&mut rng, 100..900).await;
    }
}

pub async fn move_vm(run: &Run<'_>, through: &Node, vm: &VmInfo, to: &Node) -> Result<(), Outcome> {
    let request = MigrateVmRequest {
        vm: vm.id.clone(),
        to: to.name.clone(),
        max_blackout_ms: 300,
        // The probe would otherwise be gone before a fault could find it on its way.
        max_bandwidth: if matches!(run.guests, Guests::Linux) { 0 } else { 6 << 20 },
        ..Default::default()
    };
    let moving = async {
        let mut teleport = through.client.migrate_vm(request).await?;
        while teleport.progress().await?.is_some() {
            run.teleporting.update(|struck| struck.or(Some(false)));
        }
        Ok(())
    };
    let op = |_: Option<&()>| Op::Teleport { vm: vm.id.clone(), to: to.name.clone() };
    let outcome = run.journal.call(through, call_limit() * 4, moving, op).await;
    run.teleporting.set(None);
    outcome
}
