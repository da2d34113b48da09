//! Each VM's series follow what its guest does, and are only on its node.

use std::collections::BTreeMap;

use super::dead::HALT_KERNEL;
use super::run;
use crate::harness::{Swarm, check_metrics, eventually, take_turn, when};

const MIB: f64 = (1 << 20) as f64;

type Series = BTreeMap<String, f64>;

/// Waits until the series of the VM `web`, by their names after `ignite_vm_`, are as wanted.
#[track_caller]
fn await_series(swarm: &Swarm, node: &str, wanted: impl Fn(&Series) -> bool) -> Series {
    eventually("the VM's series", || {
        let metrics = swarm.get(node, "7422/metrics").unwrap();
        let lines = metrics.lines().filter(|line| line.contains(r#"vm="web""#));
        let series = lines.map(|line| {
            let name = line["ignite_vm_".len()..].split('{').next().unwrap();
            (name.to_owned(), line.rsplit(' ').next().unwrap().parse().unwrap())
        });
        when(series.collect(), &wanted)
    })
}

#[test]
fn a_vms_series_follow_its_work_and_go_with_it() {
    let _turn = take_turn();
    let swarm = Swarm::up(2, &[("IGNITE_METRICS_ADDR", "127.0.0.1:7422")]);
    swarm.load("node1", "busybox");
    let flags = "-d --init --name web --node node1 -p 8080:80";
    run(&swarm, "node1", flags).args("httpd -f -h /tmp").ok();
    let is_whole =
        |it: &Series| it.contains_key("cpu_seconds_total") && it.contains_key("snapshots");
    let before = await_series(&swarm, "node1", is_whole);
    let fixed = ["running", "vcpus", "memory_size_bytes", "snapshots"].map(|name| before[name]);
    assert_eq!(fixed, [1.0, 1.0, 96.0 * MIB, 0.0]);

    let work = "yes | head -c 2097152 >/tmp/file; sync; echo 3 >/proc/sys/vm/drop_caches; \
         head -c 16777216 /dev/zero >/dev/shm/held; md5sum /dev/shm/held";
    swarm.any("exec web").sh(work).ok();
    eventually("the published port", || swarm.get("node1", "8080/file"));
    swarm.any("snapshot web").ok();
    let least_growth = [
        ("cpu_seconds_total", 0.01),
        ("memory_used_bytes", 8.0 * MIB),
        ("disk_written_bytes_total", 2.0 * MIB),
        ("disk_read_bytes_total", 2.0 * MIB),
        ("network_transmit_bytes_total", 2.0 * MIB),
        ("network_receive_bytes_total", 100.0),
        ("storage_bytes", 2.0 * MIB),
        ("snapshots", 1.0),
        ("snapshot_storage_bytes", MIB),
    ];
    let has_grown =
        |it: &Series| least_growth.iter().all(|(name, by)| it[*name] >= before[*name] + by);
    await_series(&swarm, "node1", has_grown);
    check_metrics(&swarm.get("node1", "7422/metrics").unwrap());
    assert!(await_series(&swarm, "node2", |_| true).is_empty());

    swarm.any("teleport web --to node2").ok();
    await_series(&swarm, "node2", |it| is_whole(it) && has_grown(it));
    await_series(&swarm, "node1", Series::is_empty);

    let hang = format!("echo 0 >/proc/sys/kernel/printk; {HALT_KERNEL}");
    let _hanging = swarm.any("exec web").sh(&hang).spawn();
    let stuck = await_series(&swarm, "node2", |it| it["stats_age_seconds"] > 5.0);
    assert!(has_grown(&stuck), "{stuck:?}");
    swarm.any("rm -f web").ok();
    await_series(&swarm, "node2", Series::is_empty);
}
