//! What each VM here uses, for the node's metrics. Nothing is measured until somebody asks.

mod probe;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use ignite_agent_client::{Agent, ExecEvent, tool};
use ignite_node_storage::history::{Footprint, Histories};
use ignite_proto::api::VmStats;
use ignite_swarm::VmView;
use prost::Message;

use self::probe::Probe;

const MAX_ANSWER_BYTES: usize = 4096;

/// A guest's own figures, with the number of their run.
pub type GuestProbe = Probe<(u64, VmStats)>;
/// By the VM's id.
pub type DiskProbe = Probe<Arc<HashMap<String, Footprint>>>;

/// A VM that this node owns.
pub struct Subject {
    pub view: VmView,
    /// If its workload has started, and it has one.
    pub agent: Option<Agent>,
    pub probe: GuestProbe,
}

pub struct VmUsage {
    pub view: VmView,
    /// What its guest last said in this run, and how long ago.
    pub guest: Option<(VmStats, Duration)>,
    pub footprint: Option<Footprint>,
}

/// Waits only briefly for a guest or a disk that is stuck.
pub async fn measure(vms: Vec<Subject>, disk: &DiskProbe, histories: Histories) -> Vec<VmUsage> {
    let ids = Vec::from_iter(vms.iter().map(|vm| vm.view.vm.id.clone()));
    let walk = move || {
        let footprints = ids.into_iter().map(|id| (id.clone(), histories.footprint(&id)));
        Arc::new(footprints.collect())
    };
    let walked = disk.refresh(Box::pin(async { tokio::task::spawn_blocking(walk).await.ok() }));
    let asked = vms
        .iter()
        .filter(|vm| !vm.view.status.paused)
        .filter_map(|vm| Some(vm.probe.refresh(Box::pin(ask(vm.agent.clone()?, vm.view.vm.run)))));
    tokio::join!(walked, join_all(asked));

    let (footprints, _) = disk.latest().unwrap_or_default();
    let usage = |Subject { view, agent, probe }| {
        let said = probe.latest().filter(|((run, _), _)| agent.is_some() && *run == view.vm.run);
        let footprint = footprints.get(view.id()).copied();
        VmUsage { view, guest: said.map(|((_, stats), age)| (stats, age)), footprint }
    };
    vms.into_iter().map(usage).collect()
}

/// Ends with the attachment, at the latest.
async fn ask(agent: Agent, run: u64) -> Option<(u64, VmStats)> {
    let ((_input, mut output), mut answer) = (agent.exec(tool(["stats"])).await.ok()?, Vec::new());
    while answer.len() <= MAX_ANSWER_BYTES {
        match output.next().await.ok()? {
            ExecEvent::Output { stderr: false, data } => answer.extend(data),
            ExecEvent::Exited(0) => return Some((run, VmStats::decode(&answer[..]).ok()?)),
            _ => break,
        }
    }
    None
}
