//! `PatchService`. The `swarm` crate's tests have its rules in full.

use futures_util::future::try_join_all;
use ignite_client::Code;
use ignite_client::api::*;
use serde_json::json;

use super::{client, running, service, wait, words};
use crate::harness::{BUSYBOX, shared};

fn setting(env: &str) -> PatchServiceRequest {
    let spec = Some(VmSpec { env: words(env), ..Default::default() });
    let add = Some(ServiceDescription { spec, policy: None });
    let change = Some(ServiceChange { add, ..Default::default() });
    PatchServiceRequest { service: "web".into(), change, ..Default::default() }
}

#[test]
fn changes_sent_at_once_through_every_node_all_hold() {
    let swarm = shared();
    let clients = ["node1", "node2", "node3"].map(|node| client(&swarm, node));
    let client = &clients[0];
    wait(client.create_service(service("web", 0, running("sleep 999")))).unwrap();
    let env = Vec::from_iter((10..22).map(|number| format!("V{number}=set")));
    let patches = env.iter().zip(clients.iter().cycle());
    wait(try_join_all(patches.map(|(entry, client)| client.patch_service(setting(entry)))))
        .unwrap();

    let ServiceInfo { declared, version, .. } = wait(client.get_service("web")).unwrap();
    let mut declared = declared.unwrap();
    let is_unchanged =
        |request| wait(client.patch_service(request)).unwrap().target.unwrap().unchanged;
    assert!(is_unchanged(PatchServiceRequest { if_version: Some(version), ..setting("") }));
    declared.env.sort();
    assert_eq!((version, declared), (13, VmSpec { env, ..running("sleep 999") }));

    let late = PatchServiceRequest { if_version: Some(version - 1), ..setting("A=1") };
    assert_eq!(wait(client.patch_service(late)).unwrap_err().reason(), ErrorReason::VersionChanged);
    let change = Some(ServiceChange { replace: words("spec.colour"), ..Default::default() });
    let wrong = wait(client.patch_service(PatchServiceRequest { change, ..setting("") }));
    assert_eq!(wrong.unwrap_err().code(), Some(Code::InvalidArgument));
    assert!(!is_unchanged(setting("A=1")));
}

#[test]
fn flags_set_fields_to_nothing_and_leave_the_others() {
    let swarm = shared();
    let flags = "--name web --replicas 0 --read-only -w /tmp -l a=1 -l b=2 -p 81:80 --tmpfs /scratch \
                 --health-cmd true --health-retries 7 --update-delay 9s --update-order start-first \
                 --add-host db:10.0.0.1 --constraint node.hostname!=node1 --endpoint-mode vip";
    swarm.any(&format!("service create {flags} {BUSYBOX} sleep 999")).ok();
    let flags = "--read-only=false --workdir= --label-rm a --publish-rm 80 --mount-rm /scratch \
                 --health-interval 4s --update-order stop-first --host-rm db:10.0.0.1 \
                 --constraint-rm node.hostname!=node1 --reserve-memory 300M --args true";
    let service = swarm.any(&format!("service update web {flags}")).json();
    for (field, wanted) in [
        ("/spec/read_only", json!(false)),
        ("/spec/workdir", json!("")),
        ("/spec/command", json!(["true"])),
        ("/spec/memory_mb", json!(300)),
        ("/spec/mounts", json!([])),
        ("/spec/extra_hosts", json!([])),
        ("/spec/constraints", json!([])),
        ("/spec/healthcheck/interval_ms", json!(4000)),
        ("/spec/healthcheck/retries", json!(7)),
        ("/ports", json!([])),
        ("/labels", json!({ "b": "2" })),
        ("/update_config/order", json!("stop-first")),
        ("/update_config/delay_ms", json!(9000)),
    ] {
        assert_eq!(service.pointer(field), Some(&wanted), "{field}");
    }
}
