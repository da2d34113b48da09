//! A service of nginx, reached from outside the swarm and from its own replicas.

use std::collections::BTreeSet;
use std::net::UdpSocket;

use serde_json::Value;

use super::{Outside, PATIENCE, await_taps, names, sh};
use crate::harness::{Swarm, column, eventually, shared, text, when};

#[test]
fn nginx_answers_on_every_node_and_by_name() {
    let swarm = shared();
    let outside = Outside::of(&swarm);
    swarm.load("node1", "nginx");
    let ports = "-p 8080:80 -p 8080:7/udp -p published=8081,target=81,proxy-protocol=true";
    let flags = "--name web --replicas 3 -m 96M --stop-timeout 0";
    swarm.any(&format!("service create {flags} {ports} localhost/nginx")).ok();
    let replicas = swarm.await_replicas("web", 3);
    let everyone = host_names(&replicas);

    for node in swarm.names() {
        await_balance(&outside, &node, &everyone);
        let overlay_ip = text(&swarm.any("node inspect").arg(&node).list()[0], "overlay_ip");
        assert_eq!(client_in(&outside.fetch(&node, 8080).unwrap()), overlay_ip);
        assert_eq!(client_in(&outside.fetch(&node, 8081).unwrap()), Outside::ADDRESS);
        let answers: BTreeSet<_> = (0..6).map(|_| ask_over_udp(&outside, &node)).collect();
        assert_eq!(answers, everyone);
    }
    names::check(&swarm, &replicas);
    check_service_address(&swarm, &everyone);

    // No request fails, even before the swarm has noticed the death.
    let dead = text(&replicas[0], "node");
    swarm.any("dev kill").arg(&dead).ok();
    await_taps(&swarm, &dead, 0);
    let survivors: Vec<_> = swarm.names().into_iter().filter(|node| *node != dead).collect();
    for node in survivors.iter().cycle().take(12) {
        outside.fetch(node, 8080).unwrap();
    }
    let replaced = eventually("a new replica", || {
        when(host_names(&swarm.await_replicas("web", 3)), |names| *names != everyone)
    });
    swarm.any("dev start").arg(&dead).ok();
    for node in swarm.names() {
        await_balance(&outside, &node, &replaced);
    }

    swarm.any("service rm web").ok();
    for node in swarm.names() {
        await_taps(&swarm, &node, 0);
        eventually("the port to close", || outside.connect(&node, 8080).err().ok_or("it is open"));
    }
    eventually("every address to be free", || {
        when(swarm.any("network inspect default").list(), |found| found[0]["addresses_used"] == 0)
    });
}

fn host_names(vms: &[Value]) -> BTreeSet<String> {
    column(vms, "id").iter().map(|id| id[..12].to_owned()).collect()
}

/// A page is the server's host name, then the client's address.
fn server_in(page: &str) -> String {
    page.split(' ').next().unwrap().to_owned()
}

fn client_in(page: &str) -> &str {
    page.split_once(' ').unwrap().1
}

/// Waits until a few requests in a row are spread over exactly these servers.
#[track_caller]
fn await_balance(outside: &Outside, node: &str, servers: &BTreeSet<String>) {
    eventually(&format!("{node} to balance over {servers:?}"), || {
        let answers = (0..6).map(|_| outside.fetch(node, 8080).map(|page| server_in(&page)));
        let answers = answers.collect::<Result<BTreeSet<_>, _>>().map_err(|e| e.to_string())?;
        when(answers, |answers| answers == servers)
    });
}

fn ask_over_udp(outside: &Outside, node: &str) -> String {
    let socket = outside.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.connect(outside.port_of(node, 8080)).unwrap();
    socket.send(b"who").unwrap();
    let mut answer = [0; 64];
    let length = socket.recv(&mut answer).unwrap();
    String::from_utf8_lossy(&answer[..length]).into_owned()
}

/// The service's name leads to every replica, the caller included. So does a node's port.
fn check_service_address(swarm: &Swarm, everyone: &BTreeSet<String>) {
    let fetch = |url: &str| {
        let pages = sh(swarm, "web.1", &format!("for i in 1 2 3; do wget -qO- {url}; echo; done"));
        pages.lines().map(server_in).collect::<BTreeSet<_>>()
    };
    assert_eq!(fetch("web"), *everyone);
    for node in swarm.names() {
        let answers = fetch(&format!("{}:8080", swarm.detail(&node, "address")));
        assert!(!answers.is_empty() && answers.is_subset(everyone), "{node}: {answers:?}");
    }
}
