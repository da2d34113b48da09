//! The checker `lost_vm`: a replica is replaced only if a node that had it died or was cut off.
//!
//! It watches the plain service. An exclusive replica also ends, by design, when there is no quorum.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use tokio::time::timeout;

use super::clients::call_limit;
use super::journal::{Checker, Op};
use super::{LASTING_SERVICES, Run, pause};

/// How long after a fault its victim may still be found to be down.
const AFTERMATH: Duration = Duration::from_secs(10);

/// A replica that ran at one time, and did not at a later one.
pub struct Loss {
    vm: String,
    node: String,
    from: u64,
    until: u64,
}

pub async fn watch(run: &Run<'_>, mut rng: Rng) -> Vec<Loss> {
    let (mut seen, mut losses) = (BTreeMap::<String, (String, u64)>::new(), Vec::new());
    while !run.is_over.get() {
        let asked = run.journal.now();
        if let Ok(Ok(vms)) = timeout(call_limit(), run.any_node(&mut rng).running()).await {
            let plain = vms.into_iter().filter(|vm| vm.service == LASTING_SERVICES[0].0);
            let before =
                std::mem::replace(&mut seen, plain.map(|vm| (vm.id, (vm.node, asked))).collect());
            for (vm, (node, from)) in before.into_iter().filter(|(id, _)| !seen.contains_key(id)) {
                losses.push(Loss { vm, node, from, until: run.journal.now() });
            }
        }
        pause(&mut rng, 200..600).await;
    }
    losses
}

pub fn judge(run: &Run<'_>, losses: &[Loss]) {
    let journal = &run.journal;
    journal.record("plain replicas replaced", losses.len());
    for Loss { vm, node, from, until } in losses {
        let since = from.saturating_sub(AFTERMATH.as_micros() as u64);
        // It may have moved since it was last seen.
        let calls = journal.calls.borrow();
        let targets =
            calls.iter().filter(|it| it.began < *until && it.ended > since).filter_map(|it| {
                match &it.op {
                    Op::Teleport { vm: moved, to } if moved == vm => Some(to),
                    _ => None,
                }
            });
        let hosts = BTreeSet::from_iter(targets.chain([node]));
        let is_excused = journal.injections.borrow().iter().any(|it| {
            let had_it = |index: &usize| hosts.contains(&run.swarm.nodes[*index].name);
            it.fault.cuts_off()
                && it.began < *until
                && it.ended > since
                && it.struck.iter().any(had_it)
        });
        if !is_excused {
            let seconds = *until as f64 / 1e6;
            journal.violate(
                Checker::LostVm,
                format!(
                    "{vm:.12} was lost by {seconds:.1} s, though {node} was alive and in reach"
                ),
            );
        }
    }
}
