//! Metrics, readiness, the log, and the settings that turn them on.

use std::fs;

use serde_json::Value;

use crate::harness::{BUSYBOX, Swarm, check_metrics, eventually, ignite, take_turn, when};

#[test]
fn a_node_can_be_watched() {
    let _turn = take_turn();
    let swarm =
        Swarm::up(2, &[("IGNITE_METRICS_ADDR", "127.0.0.1:7422"), ("IGNITE_LOG_FORMAT", "json")]);
    swarm.load("node1", "busybox");
    let run =
        format!("run -d -m 64M --name web --node node1 -p 8080:80 {BUSYBOX} httpd -f -h /etc");
    swarm.on("node1", &run).ok();
    eventually("the published port", || swarm.get("node1", "8080/hostname"));
    swarm.any("snapshot web").ok();
    swarm.any("teleport web").ok();
    swarm.any(&format!("service create -d --name big --replicas 2 -m 64G {BUSYBOX}")).ok();

    let metrics = eventually("the scheduler", || {
        when(swarm.get("node1", "7422/metrics")?, |it| it.contains(r#"{state="pending"} 2"#))
    });
    check_metrics(&metrics);
    let value = |name: &str| {
        let line = metrics.lines().find_map(|line| line.strip_prefix(&format!("ignite_{name} ")));
        line.unwrap_or_else(|| panic!("no {name} in {metrics}")).parse::<f64>().unwrap()
    };
    for (name, expected) in [
        ("raft_has_leader", 1.0),
        (r#"nodes{status="ready"}"#, 2.0),
        (r#"vms{state="running"}"#, 1.0),
        (r#"service_replicas{service="big",state="wanted"}"#, 2.0),
        (r#"vm_start_seconds_count{from="boot"}"#, 1.0),
        (r#"teleports_total{result="ok"}"#, 1.0),
        (r#"snapshots_total{result="ok"}"#, 1.0),
        (r#"api_calls_total{code="Ok",method="CreateVm"}"#, 1.0),
    ] {
        assert_eq!(value(name), expected, "{name}");
    }
    for name in
        ["raft_write_seconds_sum", "scheduler_steps_total", r#"ingress_total{event="opened"}"#]
    {
        assert!(value(name) > 0.0, "{name}");
    }

    swarm.on("node1", "network rm absent").fails("absent");
    let log = fs::read_to_string(swarm.detail("node1", "log")).unwrap();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let call = lines.iter().find(|line| line["span"]["method"] == "DeleteNetwork").unwrap();
    assert!(call["code"] == "NotFound" && call["span"]["request_id"].is_string(), "{call}");

    assert_eq!(swarm.get("node1", "7422/readyz").unwrap(), "ok");
    swarm.any("dev kill node1").ok();
    assert!(swarm.get("node2", "7422/readyz").unwrap_err().contains("503"));
    assert_eq!(swarm.get("node2", "7422/healthz").unwrap(), "ok");
    swarm.any("dev start node1").ok();
    eventually("readiness", || swarm.get("node1", "7422/readyz"));
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let (file, socket) = (dir.path().join("ignite.toml"), dir.path().join("sock"));
    let settings = format!(
        "\u{feff}engine = 'qemu'\r\nname = 'file'\r\nmemory = '1G'\r\ndata_dir = '/proc/none'\r\nsocket = {socket:?}\r\n"
    );
    fs::write(&file, &settings).unwrap();
    let daemon =
        || ignite("daemon --name flag").env("IGNITE_CONFIG", &file).env("IGNITE_NAME", "variable");
    let running = daemon().env("IGNITE_DATA_DIR", dir.path().join("data")).spawn();
    running.expect("is listening");
    let info = ignite("info -H").arg(format!("unix://{}", socket.display())).json();
    assert!(info["name"] == "flag" && info["memory_mb"] == 1024, "{info}");

    fs::write(&file, settings + "metrics-adr = ':1'").unwrap();
    daemon().fails("ignite.toml:6: metrics-adr: unknown key; did you mean metrics-addr?");
    daemon().args("--config /nonexistent.toml").fails("/nonexistent.toml");
}
