//! What is read afresh for each scrape, from this node's own copy of the state.

use std::sync::atomic::Ordering;

use ignite_net::ingress::COUNTS;
use ignite_proto::api::VmState;
use ignite_swarm::State;
use prometheus::{Gauge, IntCounterVec, IntGaugeVec, Registry, Result};

use super::metrics::{add, options};
use crate::api::view;
use crate::host::RELEASE;
use crate::member::Member;
use crate::membership::Membership;

#[derive(Default)]
struct Sheet(Registry);

impl Sheet {
    fn set(&self, name: &str, help: &str, value: u64) -> Result<()> {
        add(&self.0, Gauge::with_opts(options(name, help))).map(|gauge| gauge.set(value as f64))
    }

    fn by(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntGaugeVec> {
        add(&self.0, IntGaugeVec::new(options(name, help), labels))
    }
}

pub fn read(membership: &Membership) -> Result<Registry> {
    let (sheet, host, member) = (Sheet::default(), &membership.host, membership.member());
    let info = sheet.by("build_info", "The release and its engine", &["version", "engine"])?;
    info.with_label_values(&[RELEASE, &host.engine.kind().to_string()]).set(1);
    sheet.set("swarm_member", "Whether this node is in a swarm", member.is_ok().into())?;
    sheet.set("memory_offered_bytes", "What this node offers to VMs", host.memory_mib << 20)?;
    read_ingress(&sheet)?;
    if let Ok(member) = member {
        let state = member.cluster.state();
        read_node(&sheet, &member, &state)?;
        read_swarm(&sheet, &state)?;
    }
    Ok(sheet.0)
}

fn read_ingress(sheet: &Sheet) -> Result<()> {
    let events = options("ingress_total", "TCP connections and UDP sessions on published ports");
    let events = add(&sheet.0, IntCounterVec::new(events, &["event"]))?;
    let counts = [
        ("closed", &COUNTS.closed),
        ("opened", &COUNTS.opened),
        ("no_room", &COUNTS.no_room),
        ("no_backend", &COUNTS.no_backend),
    ];
    let [closed, opened, ..] = counts.map(|(event, count)| {
        let count = count.load(Ordering::Relaxed);
        events.with_label_values(&[event]).inc_by(count);
        count
    });
    sheet.set("ingress_open", "Connections and sessions now", opened.saturating_sub(closed))
}

fn read_node(sheet: &Sheet, member: &Member, state: &State) -> Result<()> {
    let (raft, me) = (&member.cluster.raft, member.cluster.node_id);
    let status = raft.status().borrow().clone();
    sheet.set("raft_has_leader", "Whether a leader is known", status.leader.is_some().into())?;
    sheet.set("raft_is_leader", "Whether this node leads", (status.leader == Some(me)).into())?;
    sheet.set("raft_term", "Grows with each election", status.term)?;
    sheet.set("raft_applied_index", "The last entry applied here", raft.applied())?;
    sheet.set("raft_voters", "Nodes that vote", status.voters.len() as u64)?;
    let lags = sheet.by("raft_follower_lag_entries", "As the leader sees it", &["node"])?;
    for (id, follower) in raft.followers().unwrap_or_default() {
        if let Some(lag) = follower.lag {
            lags.with_label_values(&[state.node_name(id)]).set(lag as i64);
        }
    }
    let load = state.load(me);
    sheet.set("local_vms", "VMs that hold a reservation here", load.vms)?;
    sheet.set("memory_reserved_bytes", "What those VMs have", load.memory_mib << 20)?;
    let problems = member.network.problems().len() as u64;
    sheet.set("network_problems", "As listed by `ignite info`", problems)
}

fn read_swarm(sheet: &Sheet, state: &State) -> Result<()> {
    let nodes = sheet.by("nodes", "The swarm's nodes", &["status"])?;
    let [down, ready] = ["down", "ready"].map(|status| nodes.with_label_values(&[status]));
    state.nodes().for_each(|node| if state.is_ready(node.id) { ready.inc() } else { down.inc() });

    let vms = sheet.by("vms", "The swarm's VMs", &["state"])?;
    let of = |state: VmState| {
        vms.with_label_values(&[state.as_str_name().trim_start_matches("VM_STATE_").to_lowercase()])
    };
    (1..).map_while(|number| VmState::try_from(number).ok()).for_each(|state| drop(of(state)));
    state.vms().filter(|vm| !vm.is_removed()).for_each(|vm| of(view::standing(state, vm).0).inc());

    let replicas = sheet.by("service_replicas", "Wanted and ready", &["service", "state"])?;
    for service in state.services() {
        let ready = state.replicas(&service.id).filter(|vm| vm.is_ready() && !state.is_lost(vm));
        let counts =
            [("wanted", state.slots_wanted(service).into()), ("ready", ready.count() as i64)];
        for (which, count) in counts {
            replicas.with_label_values(&[&service.name, which]).set(count);
        }
    }
    Ok(())
}
