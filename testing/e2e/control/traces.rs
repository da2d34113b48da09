//! The ways to a collector, and the variables that choose among them.

use std::fs;

use crate::harness::{
    Collector, Command, IGNITE, Running, Swarm, Trace, cached_program, eventually, shared,
};

/// HAProxy before the collector, at ports 5317 and 5318, where it wants TLS and a token.
fn front(swarm: &Swarm) -> Running {
    let [cert, key, config] = ["front.pem", "front.pem.key", "front.cfg"].map(|it| swarm.file(it));
    Command::new("openssl")
        .args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=front")
        .args("-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout")
        .arg(key)
        .arg("-out")
        .arg(&cert)
        .ok();
    let listeners = [(317, "proto h2"), (318, "")].map(|(port, protocol)| {
        format!(
            "listen port{port}
               mode http
               bind 127.0.0.1:5{port} ssl crt {} alpn h2,http/1.1
               http-request deny unless {{ req.hdr(authorization) -m str 'Bearer token' }}
               server collector 127.0.0.1:4{port} {protocol}\n",
            cert.display()
        )
    });
    fs::write(&config, listeners.concat()).unwrap();
    let server = swarm.inside("node1", "setpriv").args("--pdeathsig KILL");
    let server = server.arg(cached_program("haproxy")).args("-db -n 64 -f").arg(config).spawn();
    let curl = || swarm.inside("node1", "curl").args("-sk --noproxy * https://127.0.0.1:5318");
    eventually("HAProxy", || curl().try_ok());
    server
}

#[test]
fn spans_reach_a_collector_as_the_variables_say() {
    let swarm = shared();
    let (collectors, _front) = ([Collector::start(&swarm, "node1")], front(&swarm));
    let list = |trace: &Trace, variables: &str| {
        let command = swarm.inside("node1", IGNITE).args("node ls");
        let command = command
            .env("IGNITE_HOST", swarm.detail("node1", "host"))
            .env("TRACEPARENT", trace.parent())
            .env("OTEL_BSP_EXPORT_TIMEOUT", "60000")
            .env("OTEL_EXPORTER_OTLP_ENDPOINT", "https://127.0.0.1:5318")
            .env("OTEL_EXPORTER_OTLP_CERTIFICATE", swarm.file("front.pem"))
            .env("OTEL_EXPORTER_OTLP_HEADERS", "authorization=Bearer%20token");
        let variables = variables.split(' ').filter_map(|it| it.split_once('='));
        let output = variables.fold(command, |it, (name, value)| it.env(name, value)).output();
        assert!(output.code == 0 && output.stdout.contains("node1"), "{output:?}");
        output.stderr
    };
    let grpc =
        "OTEL_EXPORTER_OTLP_PROTOCOL=grpc OTEL_EXPORTER_OTLP_ENDPOINT=https://127.0.0.1:5317";

    let unsent = Trace::new(0);
    for variables in [
        "OTEL_SDK_DISABLED=true",
        "OTEL_TRACES_EXPORTER=none",
        "OTEL_TRACES_SAMPLER=always_off",
        "OTEL_EXPORTER_OTLP_HEADERS=authorization=wrong",
        "OTEL_EXPORTER_OTLP_CERTIFICATE=",
        &format!("{grpc} OTEL_EXPORTER_OTLP_CERTIFICATE="),
        &format!("TRACEPARENT=00-{}-00f067aa0ba902b7-00", unsent.0),
    ] {
        assert_eq!(list(&unsent, variables), "", "{variables}");
    }
    for (variables, cause) in [
        ("OTEL_EXPORTER_OTLP_PROTOCOL=smoke", "must be grpc or http/protobuf"),
        ("OTEL_EXPORTER_OTLP_CERTIFICATE=/nonexistent", "cannot read"),
    ] {
        let warning = list(&unsent, variables);
        assert!(warning.contains("traces are off") && warning.contains(cause), "{warning}");
    }

    for (number, variables, service) in [
        (1, "", "ignite-cli"),
        (2, grpc, "ignite-cli"),
        (3, "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=http://127.0.0.1:4318/v1/traces", "ignite-cli"),
        (4, "OTEL_RESOURCE_ATTRIBUTES=service.name=listed", "listed"),
        (5, "OTEL_RESOURCE_ATTRIBUTES=service.name=listed OTEL_SERVICE_NAME=named", "named"),
        (6, "OTEL_EXPORTER_OTLP_COMPRESSION=gzip", "ignite-cli"),
    ] {
        let trace = Trace::new(number);
        assert_eq!(list(&trace, variables), "");
        trace.await_tree(&collectors, &format!("ignite node ls @ {service}"));
    }
    assert!(collectors[0].spans().iter().all(|span| span.get("Trace ID") != unsent.0));

    list(&unsent, "TRACEPARENT=00-nonsense OTEL_RESOURCE_ATTRIBUTES=begins=afresh");
    let root = eventually("a trace of its own", || {
        collectors[0].spans().into_iter().find(|it| it.get("begins") == "afresh").ok_or("none")
    });
    assert_eq!(root.get("Parent ID"), "");
}
