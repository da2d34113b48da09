//! What this process has counted and timed since it started.

use std::sync::LazyLock;

use ignite_proto::api::{MigrateResult, SnapshotInfo};
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry,
    exponential_buckets,
};

pub static METRICS: LazyLock<Metrics> =
    LazyLock::new(|| Metrics::new().expect("the names below are valid and distinct"));

pub struct Metrics {
    pub registry: Registry,
    pub api_calls: IntCounterVec,
    pub api_time: Histogram,
    pub raft_write: Histogram,
    pub plan_time: Histogram,
    pub plan_steps: IntCounter,
    pub vm_start: HistogramVec,
    pub vm_ends: IntCounterVec,
    pub teleports: IntCounterVec,
    pub warm_starts: IntCounter,
    pub teleport_time: Histogram,
    pub teleport_blackout: Histogram,
    pub teleport_bytes: IntCounter,
    pub snapshots: IntCounterVec,
    pub snapshot_pause: Histogram,
    pub snapshot_bytes: IntCounter,
    pub log_messages: IntCounter,
    pub log_failures: IntCounter,
    pub log_lost_bytes: IntCounter,
}

pub fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("ignite")
}

pub fn add<C: Collector + Clone + 'static>(
    registry: &Registry,
    made: prometheus::Result<C>,
) -> prometheus::Result<C> {
    let collector = made?;
    registry.register(Box::new(collector.clone())).map(|()| collector)
}

impl Metrics {
    fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        // From half a millisecond to four minutes.
        let buckets = exponential_buckets(0.0005, 3.0, 13)?;
        let timing = |name, help| HistogramOpts::from(options(name, help)).buckets(buckets.clone());
        let time = |name, help| add(&registry, Histogram::with_opts(timing(name, help)));
        let count = |name, help| add(&registry, IntCounter::with_opts(options(name, help)));
        let count_by = |name, help, label, values: &[&str]| {
            let counter = add(&registry, IntCounterVec::new(options(name, help), &[label]))?;
            // A series that begins at 1 shows no increase.
            values.iter().for_each(|value| drop(counter.with_label_values(&[value])));
            Ok::<_, prometheus::Error>(counter)
        };
        let calls = options("api_calls_total", "Calls of the public API, by how they began");
        let starts = timing("vm_start_seconds", "From being given a VM until its workload runs");
        let vm_start = add(&registry, HistogramVec::new(starts, &["from"]))?;
        for from in ["boot", "snapshot", "hibernation"] {
            vm_start.with_label_values(&[from]);
        }
        let (results, ends) = (&["ok", "failed"], &["exited", "failed", "hibernated"]);
        Ok(Self {
            api_calls: add(&registry, IntCounterVec::new(calls, &["method", "code"]))?,
            api_time: time("api_call_seconds", "From a call to its answer, or its stream's start")?,
            raft_write: time(
                "raft_write_seconds",
                "From proposing a change until it applies here",
            )?,
            plan_time: time("scheduler_plan_seconds", "One pass of the scheduler, on the leader")?,
            plan_steps: count("scheduler_steps_total", "Steps that the scheduler has proposed")?,
            vm_start,
            vm_ends: count_by("vm_ends_total", "Runs that have ended here", "state", ends)?,
            teleports: count_by("teleports_total", "Live moves from here", "result", results)?,
            warm_starts: count("vm_warm_starts_total", "Boots that went on from a booted kernel")?,
            teleport_time: time("teleport_seconds", "The whole of a live move")?,
            teleport_blackout: time("teleport_blackout_seconds", "The guest's pause in a move")?,
            teleport_bytes: count("teleport_sent_bytes_total", "Sent in moves that succeeded")?,
            snapshots: count_by("snapshots_total", "Of running VMs", "result", results)?,
            snapshot_pause: time("snapshot_pause_seconds", "The guest's pause in a snapshot")?,
            snapshot_bytes: count("snapshot_added_bytes_total", "What snapshots have stored")?,
            log_messages: count("log_messages_total", "Messages sent by log drivers")?,
            log_failures: count("log_failures_total", "Attempts to reach a receiver that failed")?,
            log_lost_bytes: count("log_lost_bytes_total", "Of logs, gone before they were sent")?,
            registry,
        })
    }

    pub fn note_teleport(&self, outcome: Option<&MigrateResult>) {
        self.teleports.with_label_values(&[result(outcome)]).inc();
        if let Some(moved) = outcome {
            self.teleport_time.observe(moved.total_ms / 1e3);
            self.teleport_blackout.observe(moved.blackout_ms / 1e3);
            self.teleport_bytes.inc_by(moved.bytes);
        }
    }

    pub fn note_snapshot(&self, outcome: Option<&SnapshotInfo>) {
        self.snapshots.with_label_values(&[result(outcome)]).inc();
        if let Some(taken) = outcome {
            self.snapshot_pause.observe(taken.pause_ms / 1e3);
            self.snapshot_bytes.inc_by(taken.added_bytes);
        }
    }
}

fn result<T>(outcome: Option<T>) -> &'static str {
    if outcome.is_some() { "ok" } else { "failed" }
}
