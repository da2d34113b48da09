//! Some nodes on one link, whose bridge is in a namespace that also plays the outside.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ignite_net::{
    Config, Endpoint, Error, Overlay, Peer, Service, Tap, Topology, generate_key, path_mtu,
    public_key,
};

use crate::guest::Guest;
use crate::namespace::{Namespace, wait_until};

pub const ANY: Ipv4Addr = Ipv4Addr::UNSPECIFIED;
pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);
pub const SERVICE: Ipv4Addr = Ipv4Addr::new(10, 77, 2, 1);
pub const OUTSIDE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 254);
pub const DNS_PORT: u16 = 5300;

pub struct Swarm {
    pub outside: Namespace,
    pub nodes: Vec<Node>,
    /// With every node among the peers.
    pub topology: Topology,
}

pub struct Node {
    pub host: Namespace,
    pub config: Config,
    pub overlay: Option<Overlay>,
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

impl Node {
    pub fn overlay(&self) -> &Overlay {
        self.overlay.as_ref().unwrap()
    }

    pub fn attach(&self, address: Ipv4Addr, is_internal: bool) -> Result<Tap, Error> {
        block_on(self.overlay().attach(address, is_internal))
    }

    pub fn underlay(&self) -> IpAddr {
        self.config.listen.ip()
    }

    pub fn stop(&mut self) {
        block_on(self.overlay.take().unwrap().stop());
    }
}

impl Swarm {
    pub fn start(count: u8) -> Swarm {
        Swarm::wire(count, 1500, false).started()
    }

    /// The hosts and their link, with no overlay yet.
    pub fn wire(count: u8, mtu: u16, is_ipv6: bool) -> Swarm {
        let outside = Namespace::new();
        outside.sh(&format!("ip link add lan up type bridge; ip address add {OUTSIDE}/24 dev lan"));
        let mut topology = Topology {
            ranges: vec!["10.77.0.0/16".parse().unwrap()],
            blocked: vec!["169.254.0.0/16".parse().unwrap()],
            ..Topology::default()
        };
        let mut nodes = Vec::new();
        for id in 0..count {
            let (host, n) = (Namespace::new(), id + 1);
            let (v4, v6) = (format!("192.0.2.{n}"), format!("2001:db8::{n}"));
            outside.sh(&format!(
                "ip link add port{n} mtu {mtu} type veth peer name eth0 mtu {mtu} netns {}
                ip link set port{n} master lan up",
                host.path()
            ));
            host.sh(&format!(
                "ip link set eth0 addrgenmode none; ip link set eth0 up
                ip address add {v4}/24 dev eth0; ip route add default via {OUTSIDE}"
            ));
            if is_ipv6 {
                host.sh(&format!("ip address add {v6}/64 dev eth0 nodad"));
            }
            let underlay: IpAddr = if is_ipv6 { v6 } else { v4 }.parse().unwrap();
            let config = Config {
                node: id.into(),
                private_key: generate_key(),
                listen: (underlay, 7947).into(),
                gateway: GATEWAY,
                address: Ipv4Addr::new(10, 77, 0, 100 + n),
                dns_port: DNS_PORT,
            };
            topology.mtu = host.enter(|| block_on(path_mtu(underlay))).unwrap();
            topology.peers.push(Peer {
                id: config.node,
                public_key: public_key(&config.private_key),
                endpoint: config.listen,
                address: config.address,
            });
            nodes.push(Node { host, config, overlay: None });
        }
        Swarm { outside, nodes, topology }
    }

    pub fn started(mut self) -> Swarm {
        (0..self.nodes.len()).for_each(|node| self.start_node(node).unwrap());
        self
    }

    pub fn start_node(&mut self, node: usize) -> Result<(), Error> {
        let start = Overlay::start(self.nodes[node].config.clone(), self.view(node));
        self.nodes[node].overlay = Some(self.nodes[node].host.enter(|| block_on(start))?);
        Ok(())
    }

    /// After a stop. Like [`Namespace::udp`], it waits for the port.
    pub fn restart_node(&mut self, node: usize) {
        wait_until(|| match self.start_node(node) {
            Err(Error::Listen { .. }) => false,
            started => started.map(|()| true).unwrap(),
        });
    }

    pub fn view(&self, node: usize) -> Arc<Topology> {
        let mut view = self.topology.clone();
        view.peers.retain(|peer| peer.id != node as u64);
        view.into()
    }

    pub fn tell(&self, node: usize) {
        self.nodes[node].overlay().apply(self.view(node));
    }

    pub fn tell_all(&self) {
        (0..self.nodes.len()).for_each(|node| self.tell(node));
    }

    pub fn guest(&mut self, node: usize, networks: &[u64]) -> Guest {
        self.boot(node, networks, false)
    }

    pub fn boot(&mut self, node: usize, networks: &[u64], is_internal: bool) -> Guest {
        let address = Ipv4Addr::new(10, 77, 1, self.topology.endpoints.len() as u8 + 1);
        let endpoint = Endpoint {
            name: address.to_string(),
            node: node as u64,
            arriving_at: None,
            networks: networks.into(),
            is_internal,
        };
        self.topology.endpoints.insert(address, endpoint);
        self.tell_all();
        Guest::boot(address, self.nodes[node].attach(address, is_internal).unwrap())
    }

    /// Puts the guests behind `SERVICE`, on network 1.
    pub fn serve(&mut self, backends: &[&Guest]) {
        let backends = backends.iter().map(|guest| guest.address).collect();
        self.topology.services.insert(SERVICE, Service { networks: [1].into(), backends });
        self.tell_all();
    }
}
