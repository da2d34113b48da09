//! Clients on other hosts: the command line over TLS, and stock gRPC from Python.

use std::fs;

use ignite_proto::api::network_service_client::NetworkServiceClient;
use ignite_proto::api::{GetNetworkRequest, ListNetworksRequest};
use tonic::Code;

use crate::harness::{BUSYBOX, Command, cached, column, eventually, project, shared, when};

#[test]
fn a_certificate_works_until_it_is_revoked_or_expires() {
    let swarm = shared();
    let (admin, reader) = (swarm.client_cert("ops", ""), swarm.client_cert("eye", "--read-only"));
    let remote = |cert, words| swarm.remote(cert, &["node2"], words);
    assert_eq!(remote(&admin, "info").json()["name"], "node2");
    assert_eq!(
        remote(&admin, "run --rm -i -m 64M").arg(BUSYBOX).arg("rev").feed("abc\n").stdout,
        "cba\n"
    );
    assert_eq!(remote(&reader, "node ls").list().len(), 3);
    remote(&reader, "network create mine").fails("eye is read-only");
    remote(&reader, "swarm join-token").fails("read-only");

    // As a Windows editor would save them.
    let text = fs::read_to_string(reader.join("key.pem")).unwrap().replace('\n', "\r\n");
    let units =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    fs::write(reader.join("key.pem"), units).unwrap();
    remote(&reader, "ps").ok();
    remote(&reader, "ps --tlskey").arg(admin.join("key.pem")).fails("does not go with its key");

    swarm.any("swarm client-cert ops -o").arg(swarm.file("unused")).fails("named ops exists");
    swarm.any("swarm client-cert other -o").arg(&admin).fails("holds a certificate already");
    let listed = swarm.any("swarm client-cert ls -f name=ops -f name=eye -f name=other").list();
    assert_eq!(column(&listed, "role"), ["read-only", "admin"]);

    let mut watcher = remote(&reader, "events --since 1h").spawn();
    watcher.expect("vm create");
    remote(&admin, "swarm client-cert revoke eye").ok();
    assert_eq!(watcher.wait().code, 1);
    remote(&reader, "ps").fails("revoked");

    let brief = swarm.client_cert("brief", "--expiry 1s");
    eventually("it to expire", || when(remote(&brief, "ps").output(), |it| it.code != 0));
}

#[test]
fn a_client_fails_over_and_its_events_go_on_through_an_election() {
    let swarm = shared();
    let (cert, leader) = (swarm.client_cert("roamer", ""), swarm.leader());
    let (other, names) = (swarm.other_than(&[&leader]), swarm.names());
    let remote =
        |words| swarm.remote(&cert, &[&leader, &other], words).args("--connect-timeout 2s");
    remote("swarm leave").fails("name only that one");

    let watcher = remote("events --since 1h -f type=network -f event=create -f name=roam").spawn();
    remote("network create roam1").ok();
    watcher.expect("roam1");
    swarm.any("dev kill").arg(&leader).ok();
    eventually("a quorum", || remote("node ls").try_ok());
    remote("network create roam2").ok();
    watcher.expect("roam2");
    assert_eq!(watcher.stdout().lines().count(), 2);
    remote("network rm roam1 roam2").ok();

    // With no quorum anywhere, a node that answers is better than none. It cannot know of a
    // revocation, so it only reads.
    swarm.any("dev kill").arg(swarm.other_than(&[&leader, &other])).ok();
    assert_eq!(remote("node ls --stale").list().len(), names.len());
    swarm.remote(&cert, &[&other], "swarm init --force-new-cluster").fails("quorum");
    swarm.any("dev kill").arg(&other).ok();
    remote("ps").fails("none of the hosts");
}

#[test]
fn pages_go_on_from_node_to_node_and_errors_have_their_codes() {
    let swarm = shared();
    for number in 0..4 {
        swarm.any(&format!("network create paged{number}")).ok();
    }
    let all = column(&swarm.any("network ls").list(), "name");
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let at =
            async |node| NetworkServiceClient::connect(swarm.detail(node, "host")).await.unwrap();
        let (mut seen, mut request) =
            (Vec::new(), ListNetworksRequest { page_size: 2, ..Default::default() });
        for node in ["node1", "node2", "node3"].into_iter().cycle() {
            let page = at(node).await.list_networks(request.clone()).await.unwrap().into_inner();
            assert!(page.networks.len() <= 2);
            seen.extend(page.networks.into_iter().map(|network| network.name));
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                break;
            }
        }
        assert_eq!(seen, all);

        let mut client = at("node1").await;
        request.page_token = "nonsense".into();
        assert_eq!(client.list_networks(request).await.unwrap_err().code(), Code::InvalidArgument);
        let mut missing =
            tonic::Request::new(GetNetworkRequest { network: "none2".into(), stale: false });
        missing.metadata_mut().insert("x-request-id", "mine-7".parse().unwrap());
        let status = client.get_network(missing).await.unwrap_err();
        assert_eq!(status.code(), Code::NotFound);
        assert_eq!(status.metadata().get("x-request-id").unwrap(), "mine-7");
    });
    swarm.any("network rm paged0 paged1 paged2 paged3").ok();
}

#[test]
fn the_python_example_runs_on_stock_grpc() {
    let swarm = shared();
    let (python, stubs) = (cached("python/bin/python"), swarm.file("stubs"));
    let generate = Command::new("sh").arg(project("examples/python/generate.sh")).arg(&stubs);
    generate.env("PYTHON", &python).ok();
    let example =
        swarm.inside("node1", python.to_str().unwrap()).arg(project("examples/python/tour.py"));
    let example =
        example.arg(swarm.endpoint("node3")).arg(swarm.client_cert("python", "")).arg(BUSYBOX);
    let output = example
        .env("PYTHONPATH", stubs)
        .env("no_grpc_proxy", swarm.detail("node3", "address"))
        .ok();
    let lines: Vec<_> = output.lines().collect();
    assert!(lines[0].starts_with("tour.1 runs on node") && lines[1] == "Linux", "{output}");
    assert!(lines.last().unwrap().starts_with("moved from node"), "{output}");
    assert_eq!(swarm.any("service ls -q").ok(), "");
}
