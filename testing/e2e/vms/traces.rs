//! One trace follows a request through the swarm, as a real collector sees it.

use std::fs;

use rustix::process::Signal;

use super::{IDLE, run};
use crate::harness::{
    BUSYBOX, Collector, Command, IGNITE, Span, Swarm, Trace, eventually, shared, take_turn, when,
};

/// Whether a node has a thread for traces, and whether its Raft log names this one.
fn signs_of(trace: &Trace, swarm: &Swarm, node: &str) -> [bool; 2] {
    let threads = fs::read_dir(format!("/proc/{}/task", swarm.pid(node))).unwrap().flatten();
    let mut names = threads.flat_map(|it| fs::read_to_string(it.path().join("comm")));
    let logs = swarm.files(node).into_iter().filter(|it| it.to_string_lossy().contains("/raft/"));
    [
        names.any(|name| name == "traces\n" || name.starts_with("OpenTelemetry")),
        logs.flat_map(fs::read).any(|log| String::from_utf8_lossy(&log).contains(&trace.0)),
    ]
}

/// A command for a node, which sends its own span to that node's collector.
fn traced(swarm: &Swarm, node: &str, trace: &Trace, words: &str) -> Command {
    let command = swarm.inside(node, IGNITE).args(words);
    command
        .env("IGNITE_HOST", swarm.detail(node, "host"))
        .env("IGNITE_CONNECT_TIMEOUT", "60s")
        .env("TRACEPARENT", trace.parent())
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", Collector::HTTP)
        .env("OTEL_BSP_EXPORT_TIMEOUT", "60000")
}

fn find<'a>(spans: &'a [Span], name: &str) -> &'a Span {
    spans.iter().find(|span| span.get("Name") == name).expect(name)
}

#[track_caller]
fn assert_in_order(spans: &[Span], names: &[&str]) {
    for pair in names.windows(2) {
        let [first, next] = [pair[0], pair[1]].map(|name| find(spans, name).number("End time"));
        assert!(first <= next, "{pair:?}");
    }
}

#[test]
fn a_trace_follows_a_start_and_a_teleport() {
    let _turn = take_turn();
    let settings = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", Collector::GRPC),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"),
        ("OTEL_BSP_SCHEDULE_DELAY", "200"),
    ];
    let swarm = Swarm::up(2, &settings);
    let collectors = ["node1", "node2"].map(|node| Collector::start(&swarm, node));
    swarm.load("node1", "busybox");
    assert_eq!(swarm.leader(), "node1");

    let trace = Trace::new(1);
    let words = format!("run -d -m 96M --name web --node node2 -e KEY=hunter2 {BUSYBOX}");
    traced(&swarm, "node2", &trace, &words).sh(IDLE).ok();
    let tree = "
        ignite run @ ignite-cli
          GetInfo @ node2
          CreateVm @ node2
            propose create_vm @ node2
              commit @ node1
              apply @ node1
              apply @ node2
              start @ node2
                image @ node2
                network @ node2
                machine @ node2
                  disks @ node2
                boot @ node2
                workload @ node2
                propose report_vms @ node2
                  commit @ node1";
    let spans = trace.await_tree(&collectors, tree);
    assert_eq!(find(&spans, "start").get("ignite.vm.name"), "web");
    assert_in_order(&spans, &["image", "network", "disks", "machine", "boot", "workload", "start"]);
    assert_eq!(signs_of(&trace, &swarm, "node1"), [true, true]);

    let trace = Trace::new(2);
    let report = traced(&swarm, "node1", &trace, "teleport web --to node1").json();
    let tree = "
        ignite teleport @ ignite-cli
          MigrateVm @ node1
            Teleport @ node2
              teleport @ node2
                propose begin_teleport @ node2
                  commit @ node1
                  arrive @ node1
                    image @ node1
                    machine @ node1
                    receive @ node1
                    await handover @ node1
                    resume @ node1
                connect @ node2
                round @ node2
                blackout @ node2
                  transfer @ node2
                  handover @ node2
                    propose end_teleport @ node2
                      commit @ node1";
    let spans = trace.await_tree(&collectors, tree);
    assert_in_order(&spans, &["connect", "transfer", "handover", "teleport"]);
    let rounds = spans.iter().filter(|span| span.get("Name") == "round");
    assert_eq!(report["bytes"], rounds.map(|it| it.number("ignite.teleport.bytes")).sum::<u64>());
    assert_eq!(report["rounds"], find(&spans, "teleport").number("ignite.teleport.rounds"));

    // A client that sends no spans itself still passes on its parent.
    let trace = Trace::new(3);
    let exec = swarm.on("node2", "exec -e KEY=hunter2 web echo hunter2");
    exec.env("TRACEPARENT", trace.parent()).ok();
    trace.await_tree(&collectors, "ExecCommand @ node2\n  Exec @ node1\n    exec @ node1");

    let trace = Trace::new(4);
    let words = "service create -d --name bad -m 96M --restart-condition none";
    let create = traced(&swarm, "node2", &trace, words).args("--constraint node.hostname==node2");
    create.args(&format!("{BUSYBOX} /hunter2")).ok();
    let tree = "
        ignite service create @ ignite-cli
          CreateService @ node2
            propose create_service @ node2
              schedule @ node1
                propose plan @ node1
              start @ node2
                workload @ node2";
    let spans = trace.await_tree(&collectors, tree);
    assert_eq!(find(&spans, "start").get("Status code"), "STATUS_CODE_ERROR");
    assert!(collectors.iter().all(|it| !it.0.stdout().contains("hunter2")));

    // A collector that is frozen loses spans, and holds nothing up.
    collectors.iter().for_each(|it| it.0.signal(Signal::STOP));
    let stop = traced(&swarm, "node1", &trace, "rm -f web").env("OTEL_BSP_EXPORT_TIMEOUT", "");
    assert_eq!(stop.ok(), "web");
    drop(collectors);
    eventually("the node to say so", || {
        swarm.on("node1", "ps").ok();
        let log = fs::read_to_string(swarm.detail("node1", "log")).unwrap();
        when(log, |log| log.rfind("traces are being lost") > log.rfind("traces reach"))
    });
}

#[test]
fn a_swarm_that_is_not_traced_keeps_nothing_of_a_trace() {
    let (swarm, trace) = (shared(), Trace::new(1));
    run(&swarm, "node1", "--rm").arg("true").env("TRACEPARENT", trace.parent()).ok();
    assert_eq!(signs_of(&trace, &swarm, "node1"), [false, false]);
}
