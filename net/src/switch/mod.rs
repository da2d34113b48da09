//! Decides where each packet on the overlay goes. It touches no device or socket.
//!
//! The firewall has made sure that a guest's packet bears the guest's own address, and WireGuard
//! that a peer's comes from a node of the swarm. Who may talk to whom is checked at both ends.

mod flows;
mod saved;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use arc_swap::ArcSwap;

pub use self::flows::ALIASES;
use self::flows::{Flows, Outcome, Seconds};
use crate::packet::{Packet, TCP, UDP};
use crate::topology::{Endpoint, NetworkId, NodeId, Port, Protocol, Topology, shares_network};
use crate::{Error, lock};

/// Nodes that disagree on where a VM is pass its packets round at most this often.
const MAX_RELAYS: u8 = 4;

/// Whether a VM may still send.
pub type Permit = Arc<dyn Fn() -> bool + Send + Sync>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    /// This node, its guests, or the outside answering them.
    Host,
    Peer,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// To a guest here, or to this node.
    Deliver,
    Send(NodeId),
    /// Tell the sender, a guest here, that nothing listens.
    Refuse,
    Drop,
}

/// A VM that is here, and is not on its way anywhere. Whatever it is sent by this node, or by such a
/// VM on one of its networks, [`Switch::route`] would deliver. It would change nothing but answers
/// to one of the [`ALIASES`].
#[derive(Debug, PartialEq)]
pub struct Settled {
    pub networks: Arc<[NetworkId]>,
    /// It has no [`Permit`], which has to be asked for each packet.
    pub sends_freely: bool,
}

type Attached = HashMap<Ipv4Addr, Arc<Mutex<Flows>>>;

pub struct Switch {
    node: NodeId,
    address: Ipv4Addr,
    gateway: Ipv4Addr,
    started: Instant,
    view: ArcSwap<View>,
    attached: ArcSwap<Attached>,
    permits: ArcSwap<HashMap<Ipv4Addr, Permit>>,
}

#[derive(Default)]
struct View {
    topology: Arc<Topology>,
    /// The other nodes, by their overlay address.
    peers: HashMap<Ipv4Addr, NodeId>,
}

impl Switch {
    pub fn new(node: NodeId, address: Ipv4Addr, gateway: Ipv4Addr) -> Switch {
        let (view, attached, permits) = Default::default();
        Switch { node, address, gateway, started: Instant::now(), view, attached, permits }
    }

    pub fn apply(&self, topology: Arc<Topology>) {
        let peers = topology.peers.iter().map(|peer| (peer.address, peer.id)).collect();
        self.view.store(Arc::new(View { topology, peers }));
    }

    pub fn attach(&self, address: Ipv4Addr) -> Result<(), Error> {
        let before = self.attached.rcu(|attached| {
            let mut attached = Attached::clone(attached);
            attached.entry(address).or_insert_with(|| Arc::new(Mutex::new(Flows::new(address))));
            attached
        });
        if before.contains_key(&address) { Err(Error::AlreadyAttached(address)) } else { Ok(()) }
    }

    pub fn detach(&self, address: Ipv4Addr) {
        self.attached.rcu(|attached| {
            let mut attached = Attached::clone(attached);
            attached.remove(&address);
            attached
        });
    }

    pub fn export_flows(&self, address: Ipv4Addr) -> Vec<u8> {
        match self.attached.load().get(&address) {
            Some(flows) => lock(flows).save(self.now()),
            None => Flows::new(address).save(self.now()),
        }
    }

    pub fn import_flows(&self, address: Ipv4Addr, bytes: &[u8]) -> Result<(), Error> {
        let attached = self.attached.load();
        let flows = attached.get(&address).ok_or(Error::NotAttached(address))?;
        let restored = Flows::restore(address, bytes, self.now())?;
        *lock(flows) = restored;
        Ok(())
    }

    /// `None` lifts the condition.
    pub fn set_permit(&self, address: Ipv4Addr, permit: Option<Permit>) {
        self.permits.rcu(|permits| {
            let mut permits = HashMap::clone(permits);
            match permit.clone() {
                Some(permit) => permits.insert(address, permit),
                None => permits.remove(&address),
            };
            permits
        });
    }

    pub fn settled(&self, address: Ipv4Addr) -> Option<Settled> {
        let view = self.view.load();
        let vm = view.topology.endpoints.get(&address)?;
        let stays = vm.node == self.node && vm.arriving_at.is_none();
        let sends_freely = !self.permits.load().contains_key(&address);
        (stays && self.attached.load().contains_key(&address))
            .then(|| Settled { networks: vm.networks.clone(), sends_freely })
    }

    fn is_permitted(&self, address: Ipv4Addr) -> bool {
        self.permits.load().get(&address).is_none_or(|permit| permit())
    }

    /// Translates the packet, if it is to or from a service, and says where it goes.
    pub fn route(&self, packet: &mut Packet, origin: Origin) -> Verdict {
        let (view, attached) = (self.view.load(), self.attached.load());
        let net = &*view.topology;
        let source = packet.source();
        let is_local = origin == Origin::Host;

        // `None` is a node, which may reach every VM.
        let sender = net.endpoints.get(&source);
        let is_known = match sender {
            Some(vm) => {
                !is_local
                    || (self.may_run(vm)
                        && attached.contains_key(&source)
                        && self.is_permitted(source))
            }
            None => source == self.address || (!is_local && view.peers.contains_key(&source)),
        };
        if !is_known {
            // Answers from DNS, a published port or the outside mean something on this node only.
            let is_answer = is_local
                && (source == self.gateway || !net.ranges.iter().any(|net| net.contains(&source)));
            let is_wanted = is_answer && attached.contains_key(&packet.destination());
            return if is_wanted { Verdict::Deliver } else { Verdict::Drop };
        }

        let destination = packet.destination();
        if destination == self.address {
            // The firewall guards the node, but cannot tell that a guest elsewhere is internal.
            let is_barred =
                sender.is_some_and(|vm| vm.is_internal) && self.is_published(packet, net);
            return if is_local || is_barred { Verdict::Drop } else { Verdict::Deliver };
        }
        if let Some(&node) = view.peers.get(&destination) {
            return if is_local { Verdict::Send(node) } else { Verdict::Drop };
        }
        if is_local && !net.endpoints.contains_key(&destination) {
            // This node's own errors about a service's answers belong to the client's flow too.
            let client = match packet.tuple() {
                Some(tuple) if sender.is_none() => tuple.source.0,
                _ => source,
            };
            let Some(flows) = attached.get(&client) else { return Verdict::Drop };
            match lock(flows).translate_out(packet, net, self.now()) {
                // A replica that was given itself is here, whatever the topology says so far.
                Outcome::Translated if packet.destination() == client => return Verdict::Deliver,
                Outcome::Translated => {}
                Outcome::Refused => return Verdict::Refuse,
                Outcome::Dropped => return Verdict::Drop,
            }
        }

        let destination = packet.destination();
        match net.endpoints.get(&destination) {
            Some(to) if sender.is_none_or(|from| shares_network(&from.networks, &to.networks)) => {
                self.route_to_vm(packet, origin, to, attached.get(&destination).map(|f| &**f))
            }
            _ => Verdict::Drop,
        }
    }

    fn route_to_vm(
        &self,
        packet: &mut Packet,
        origin: Origin,
        vm: &Endpoint,
        flows: Option<&Mutex<Flows>>,
    ) -> Verdict {
        // A peer that sends here for an arriving VM has heard of the handover before us.
        let is_here = vm.node == self.node || (origin == Origin::Peer && self.may_run(vm));
        if is_here && let Some(flows) = flows {
            lock(flows).translate_back(packet, self.now());
            return Verdict::Deliver;
        }
        // Ours, but no longer attached: it has left, and the news is on its way.
        let holder = if vm.node == self.node { vm.arriving_at } else { Some(vm.node) };
        match holder {
            Some(node) if origin == Origin::Host || packet.take_hop(MAX_RELAYS) => {
                Verdict::Send(node)
            }
            _ => Verdict::Drop,
        }
    }

    fn may_run(&self, vm: &Endpoint) -> bool {
        vm.node == self.node || vm.arriving_at == Some(self.node)
    }

    fn is_published(&self, packet: &Packet, net: &Topology) -> bool {
        let Some(tuple) = packet.tuple() else { return false };
        let is_on_overlay =
            |port: &Port| port.host_ip.is_none_or(|ip| ip.is_unspecified() || ip == self.address);
        net.ports.iter().any(|port| {
            let protocol = if port.protocol == Protocol::Tcp { TCP } else { UDP };
            (protocol, port.published) == (tuple.protocol, tuple.destination.1)
                && is_on_overlay(port)
        })
    }

    fn now(&self) -> Seconds {
        self.started.elapsed().as_secs() as Seconds
    }
}
