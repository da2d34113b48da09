//! The series of each VM on this node. They are made for each scrape, so they go when their VM does.

use ignite_node_common::metrics::{add, options};
use ignite_node_worker::VmUsage;
use ignite_proto::api::VmStats;
use ignite_swarm::State;
use prometheus::{CounterVec, GaugeVec, Registry, Result};

/// A name, its help, and its value if the VM has one. Those that end in `_total` are counters.
type Series = (&'static str, &'static str, fn(&VmUsage) -> Option<f64>);

const SERIES: [Series; 16] = [
    ("vm_running", "Whether its workload runs, paused or not", |vm| whole(vm.view.is_running())),
    ("vm_vcpus", "Its processors", |vm| whole(vm.view.spec().vcpus)),
    ("vm_cpu_seconds_total", "Time for which its processors worked", |vm| {
        said(vm, |it| it.cpu_ms).map(|ms| ms / 1e3)
    }),
    ("vm_memory_size_bytes", "Its size, to which it may have grown", |vm| {
        whole(vm.view.memory_mib() << 20)
    }),
    ("vm_memory_usable_bytes", "What its kernel leaves of that", |vm| {
        said(vm, |it| it.memory_total_bytes)
    }),
    ("vm_memory_used_bytes", "Without the cache that it could drop", |vm| {
        said(vm, |it| it.memory_used_bytes)
    }),
    ("vm_processes", "Of its workload", |vm| said(vm, |it| it.processes.into())),
    ("vm_disk_read_bytes_total", "From all its disks", |vm| said(vm, |it| it.disk_read_bytes)),
    ("vm_disk_written_bytes_total", "To all its disks", |vm| said(vm, |it| it.disk_written_bytes)),
    ("vm_network_receive_bytes_total", "Into it", |vm| said(vm, |it| it.network_received_bytes)),
    ("vm_network_transmit_bytes_total", "Out of it", |vm| said(vm, |it| it.network_sent_bytes)),
    ("vm_uptime_seconds", "Since its guest booted", |vm| {
        said(vm, |it| it.uptime_ms).map(|ms| ms / 1e3)
    }),
    ("vm_stats_age_seconds", "Since its guest last gave its figures", |vm| {
        Some(vm.guest?.1.as_secs_f64())
    }),
    ("vm_storage_bytes", "Its own disks, log and snapshots, on this node's disk", |vm| {
        whole(vm.footprint?.bytes)
    }),
    ("vm_snapshots", "In its history", |vm| whole(vm.footprint?.snapshots)),
    ("vm_snapshot_storage_bytes", "Its snapshots and saved state, on this node's disk", |vm| {
        whole(vm.footprint?.history_bytes)
    }),
];

fn whole(value: impl Into<u64>) -> Option<f64> {
    Some(value.into() as f64)
}

fn said(vm: &VmUsage, figure: fn(&VmStats) -> u64) -> Option<f64> {
    whole(figure(&vm.guest?.0))
}

pub fn read(state: &State, vms: &[VmUsage]) -> Result<Registry> {
    const LABELS: &[&str] = &["vm", "id", "service"];
    let registry = Registry::new();
    for (name, help, value) in SERIES {
        let values = vms.iter().filter_map(|vm @ VmUsage { view, .. }| {
            let service = state.service(&view.replica().service_id).map_or("", |it| &it.name);
            Some(([&view.vm.name, view.id().get(..12).unwrap_or(view.id()), service], value(vm)?))
        });
        if name.ends_with("_total") {
            let series = add(&registry, CounterVec::new(options(name, help), LABELS))?;
            values.for_each(|(labels, value)| series.with_label_values(&labels).inc_by(value));
        } else {
            let series = add(&registry, GaugeVec::new(options(name, help), LABELS))?;
            values.for_each(|(labels, value)| series.with_label_values(&labels).set(value));
        }
    }
    Ok(registry)
}
