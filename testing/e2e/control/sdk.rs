//! The SDK and its examples, against real nodes.

#[path = "../../../client/examples/archive_image.rs"]
pub mod archive_image;
#[path = "../../../client/examples/ensure_network.rs"]
pub mod ensure_network;
#[path = "../../../client/examples/run_command.rs"]
pub mod run_command;
#[path = "../../../client/examples/watch_events.rs"]
pub mod watch_events;

use std::time::Duration;

use ignite_client::api::{
    CreateVmRequest, DeployStackRequest, ErrorReason, ListNetworksRequest, ObjectKind,
    SnapshotRequest, StackMember, UpdateNodeRequest, VmSpec,
};
use ignite_client::{Builder, Client, Host};

use crate::harness::{BUSYBOX, Swarm, column, shared};

fn through(swarm: &Swarm, nodes: &[&str]) -> Builder {
    let hosts =
        nodes.iter().flat_map(|node| Host::parse_list(&swarm.detail(node, "host")).unwrap());
    Client::builder().hosts(hosts).connect_timeout(Duration::from_secs(30))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_examples_run() {
    let swarm = shared();
    let client = through(&swarm, &["node2"]).connect().await.unwrap();

    let finished = run_command::shout(&client, BUSYBOX, "quiet\n").await.unwrap();
    assert_eq!((&finished.stdout[..], finished.exit_code), (&b"QUIET\n"[..], 0));
    assert_eq!(swarm.any("ps -aq").ok(), "");

    let made = ensure_network::ensure_network(&client, "twice").await.unwrap();
    assert_eq!(ensure_network::ensure_network(&client, "twice").await.unwrap().id, made.id);
    let request = ListNetworksRequest { page_size: 1, ..Default::default() };
    let first = client.list_networks(request.clone()).pages().message().await.unwrap();
    assert_eq!(first.unwrap().len(), 1);
    let names = client.list_networks(request).await.unwrap().into_iter().map(|it| it.name);
    assert_eq!(Vec::from_iter(names), column(&swarm.any("network ls").list(), "name"));
    client.delete_network("twice").await.unwrap();

    let (file, name) = (swarm.file("example.tar"), "localhost/example:1");
    let loaded = archive_image::round_trip(&client, BUSYBOX, &file, name).await.unwrap();
    assert_eq!(swarm.inspect(name)["id"], loaded[0].id);
    client.delete_image(name).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_client_outlives_its_node_and_knows_when_there_is_no_quorum() {
    let swarm = shared();
    let client = through(&swarm, &["node1", "node2"]).retry_for(Duration::from_secs(90));
    let client = client.connect().await.unwrap();
    let mut events = client.watch_events(Default::default()).await.unwrap();
    let lost = client.get_info().await.unwrap().name;
    swarm.any("dev kill").arg(&lost).ok();

    // A read is retried until there is a leader, and then the write finds one.
    assert_ne!(client.get_node("self").await.unwrap().name, lost);
    client.create_network("after").await.unwrap();
    while watch_events::next(&mut events).await.unwrap().unwrap().name != "after" {}
    client.delete_network("after").await.unwrap();

    swarm.any("dev kill node3").ok();
    let alone = through(&swarm, &["node1", "node2"]).retry_for(Duration::ZERO).connect_lazily();
    let error = alone.get_node("self").await.unwrap_err();
    assert_eq!((error.reason(), error.is_outcome_unknown()), (ErrorReason::NoQuorum, false));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn errors_name_their_reason_and_object_through_any_node() {
    let swarm = shared();
    let follower = swarm.other_than(&[&swarm.leader()]);
    let client = through(&swarm, &[&follower]).connect().await.unwrap();

    let error = client.get_volume("nothing").await.unwrap_err();
    assert_eq!(error.reason(), ErrorReason::NoSuchObject);
    assert_eq!(error.object(), Some((ObjectKind::Volume, "nothing")));
    assert_eq!(error.to_string(), "no such volume: nothing");

    let spec = Some(VmSpec { image: "localhost/absent".into(), ..Default::default() });
    let services = vec![StackMember { name: "shop_db".into(), spec, ..Default::default() }];
    let name = "shop".into();
    let stack = DeployStackRequest { name, services, no_pull: true, ..Default::default() };
    let error = client.deploy_stack(stack).await.unwrap_err();
    assert!(error.is_missing(ObjectKind::Image), "{error:?}");
    assert_eq!(error.stack_service(), Some(("shop_db", "no such image: localhost/absent")));

    // These two are refused as the log is applied.
    let (node, if_version) = (follower.clone(), Some(u64::MAX));
    let stale = client.update_node(UpdateNodeRequest { node, if_version, ..Default::default() });
    assert_eq!(stale.await.unwrap_err().reason(), ErrorReason::VersionChanged);
    let command = vec!["true".into()];
    let spec = Some(VmSpec { image: BUSYBOX.into(), command, memory_mb: 96, ..Default::default() });
    let (name, node) = ("held".into(), swarm.other_than(&[&follower]));
    let create = CreateVmRequest { name, node, spec, no_pull: true, ..Default::default() };
    client.create_vm(create.clone()).await.unwrap();
    let error = client.create_vm(create).await.unwrap_err();
    assert_eq!(error.reason(), ErrorReason::Taken);
    assert_eq!(error.object(), Some((ObjectKind::Vm, "held")));

    // Only the VM's own node knows its snapshots.
    let request = SnapshotRequest { vm: "held".into(), snapshot: "nothing".into() };
    let error = client.delete_snapshot(request).await.unwrap_err();
    assert_eq!(error.object(), Some((ObjectKind::Snapshot, "nothing")));
}
