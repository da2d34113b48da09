//! What is read afresh for each scrape, from this node's own copy of the state.

use std::sync::atomic::Ordering;

use ignite_net::ingress::COUNTS;
use ignite_node_api::{Daemon, Member, vm_state};
use ignite_node_cluster::{Cluster, health};
use ignite_node_common::metrics::{add, options};
use ignite_proto::api::{DegradationCause, VmState};
use ignite_swarm::State;
use prometheus::{Gauge, IntCounterVec, IntGaugeVec, Registry, Result};

#[derive(Default)]
struct Gauges(Registry);

impl Gauges {
    fn set(&self, name: &str, help: &str, value: u64) -> Result<()> {
        self.set_real(name, help, value as f64)
    }

    fn set_real(&self, name: &str, help: &str, value: f64) -> Result<()> {
        add(&self.0, Gauge::with_opts(options(name, help))).map(|gauge| gauge.set(value))
    }

    fn by(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntGaugeVec> {
        add(&self.0, IntGaugeVec::new(options(name, help), labels))
    }
}

pub fn read(daemon: &dyn Daemon) -> Result<Registry> {
    let (gauges, host, member) = (Gauges::default(), daemon.describe(), daemon.member());
    let info = gauges.by("build_info", "The release and its engine", &["version", "engine"])?;
    info.with_label_values(&[host.version, host.engine]).set(1);
    gauges.set("swarm_member", "Whether this node is in a swarm", member.is_ok().into())?;
    gauges.set("memory_offered_bytes", "What this node offers to VMs", host.memory_mb << 20)?;
    read_ingress(&gauges)?;
    if let Ok(member) = member {
        let state = member.cluster.state();
        read_node(&gauges, &member, &state)?;
        read_health(&gauges, &member.cluster, &state)?;
        read_swarm(&gauges, &state)?;
    }
    Ok(gauges.0)
}

fn read_ingress(gauges: &Gauges) -> Result<()> {
    let events = options("ingress_total", "TCP connections and UDP sessions on published ports");
    let events = add(&gauges.0, IntCounterVec::new(events, &["event"]))?;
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
    gauges.set("ingress_open", "Connections and sessions now", opened.saturating_sub(closed))
}

fn read_node(gauges: &Gauges, member: &Member, state: &State) -> Result<()> {
    let (raft, me) = (&member.cluster.raft, member.cluster.node_id);
    let status = raft.status().borrow().clone();
    gauges.set("raft_has_leader", "Whether a leader is known", status.leader.is_some().into())?;
    gauges.set("raft_is_leader", "Whether this node leads", (status.leader == Some(me)).into())?;
    gauges.set("raft_term", "Grows with each election", status.term)?;
    gauges.set("raft_applied_index", "The last entry applied here", raft.applied())?;
    gauges.set("raft_voters", "Nodes that vote", status.voters.len() as u64)?;
    let lags = gauges.by("raft_follower_lag_entries", "As the leader sees it", &["node"])?;
    for (id, follower) in raft.followers().unwrap_or_default() {
        if let Some(lag) = follower.lag {
            lags.with_label_values(&[state.node_name(id)]).set(lag as i64);
        }
    }
    let load = state.load(me);
    gauges.set("local_vms", "VMs that hold a reservation here", load.vms)?;
    gauges.set("memory_reserved_bytes", "What those VMs have", load.memory_mib << 20)?;
    let problems = member.network.problems().len() as u64;
    gauges.set("network_problems", "As listed by `ignite info`", problems)
}

fn read_health(gauges: &Gauges, cluster: &Cluster, state: &State) -> Result<()> {
    let pace = cluster.raft.pace();
    gauges.set_real("raft_sync_seconds", "The latest sync here", pace.sync_time.as_secs_f64())?;
    gauges.set_real("raft_round_trip_seconds", "To the leader", pace.round_trip.as_secs_f64())?;

    let help = "What ails this node, and on the leader any node";
    let degraded = gauges.by("node_degraded", help, &["node", "cause"])?;
    let of = |node, cause: DegradationCause| {
        let cause = cause.as_str_name().trim_start_matches("DEGRADATION_CAUSE_").to_lowercase();
        degraded.with_label_values(&[state.node_name(node), cause])
    };
    let causes = (1..).map_while(|number| DegradationCause::try_from(number).ok());
    causes.for_each(|cause| drop(of(cluster.node_id, cause)));
    for (node, causes) in cluster.known_degraded() {
        causes.iter().for_each(|it| of(node, it.cause()).set(1));
    }

    let help = "UDP ports that do not answer this node";
    let blocked = gauges.by("udp_port_blocked", help, &["peer", "port"])?;
    for it in health::ports::own(cluster) {
        blocked.with_label_values(&[state.node_name(it.node_id), it.port.to_string()]).set(1);
    }
    Ok(())
}

fn read_swarm(gauges: &Gauges, state: &State) -> Result<()> {
    gauges.set("swarm_level", "What every member supports", state.level().into())?;
    let nodes = gauges.by("nodes", "The swarm's nodes", &["status"])?;
    let [down, ready] = ["down", "ready"].map(|status| nodes.with_label_values(&[status]));
    state.nodes().for_each(|node| if state.is_ready(node.id) { ready.inc() } else { down.inc() });

    let vms = gauges.by("vms", "The swarm's VMs", &["state"])?;
    let of = |state: VmState| {
        vms.with_label_values(&[state.as_str_name().trim_start_matches("VM_STATE_").to_lowercase()])
    };
    (1..).map_while(|number| VmState::try_from(number).ok()).for_each(|state| drop(of(state)));
    state.vms().filter(|vm| !vm.is_removed()).for_each(|vm| of(vm_state(state, vm).0).inc());

    let replicas = gauges.by("service_replicas", "Wanted and ready", &["service", "state"])?;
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
