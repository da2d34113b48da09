//! Published ports across updates, and in host mode.

use crate::harness::{BUSYBOX, Swarm, eventually, shared, when};

fn page(swarm: &Swarm, node: &str, port: u16) -> Result<String, String> {
    swarm
        .inside(node, "curl")
        .args(&format!("-fsSm 20 --noproxy * 127.0.0.1:{port}/hostname"))
        .try_ok()
}

#[test]
fn an_outdated_replica_serves_as_its_own_revision_says_until_it_retires() {
    let swarm = shared();
    swarm.any("network create next").ok();
    let flags = "--name web -m 64M --stop-timeout 0 --hostname old -p 8085:80 -p 8086:80 -e P=80 \
                 --update-order start-first --health-interval 1s --health-retries 2 --health-cmd";
    let create = swarm.any(&format!("service create {flags}")).arg("test $P = 80").arg(BUSYBOX);
    create.sh("exec httpd -f -h /etc -p $P").ok();
    swarm.any(&format!("run -d -m 64M --name client {BUSYBOX} sleep 9999")).ok();

    // The new replica never gets healthy.
    let change = "--publish-rm 80 --publish-add 8085:81 --env-add P=81 --hostname new \
                  --network-rm default --network-add next";
    assert_ne!(swarm.any(&format!("service update {change} web")).output().code, 0);
    for port in [8085, 8086] {
        assert_eq!(page(&swarm, "node2", port).unwrap(), "old");
    }
    assert_eq!(swarm.any("exec client wget -qO- web/hostname").ok(), "old");

    swarm.any("service update --health-cmd true web").ok();
    assert_eq!(page(&swarm, "node2", 8085).unwrap(), "new");
    eventually("the old port to close", || when(page(&swarm, "node2", 8086), Result::is_err))
        .unwrap_err();
    swarm.any("service rm web").ok();
    swarm.any("network rm next").ok();
}

#[test]
fn services_in_host_mode_share_a_port_number_on_different_nodes() {
    let swarm = shared();
    for node in ["node1", "node2"] {
        let flags =
            format!("--name on-{node} --hostname {node} --constraint node.hostname=={node}");
        let common = "-m 64M --stop-timeout 0 -p published=8443,target=80,mode=host";
        swarm.any(&format!("service create {flags} {common} {BUSYBOX} httpd -f -h /etc")).ok();
    }
    for node in ["node1", "node2"] {
        assert_eq!(eventually("its port", || page(&swarm, node, 8443)), node);
    }
    swarm
        .any(&format!("service create --name all -p 8443:80 {BUSYBOX}"))
        .fails("already in use by on-node1");
}
