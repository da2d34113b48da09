//! The overlay on one node. `docs/internals/network.md` follows a packet through it.
//!
//! All work on the host is done on a thread of the overlay's own. So it happens in the network
//! namespace in which the overlay was started, and is never left half done by a cancelled caller.

mod crew;
mod datapath;
mod tap;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::thread;

pub use tap::Tap;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Notify, oneshot, watch};
use tokio_util::sync::CancellationToken;

use self::datapath::Datapath;
use self::tap::Plug;
use crate::host::{Host, MAX_MTU, MIN_MTU, Netlink, Shortcuts, Taps, device_mtu};
use crate::switch::Switch;
use crate::topology::{NodeId, Topology};
use crate::wireguard::{self, Batch, Socket, Tunnels};
use crate::{Config, Error};

/// Dropping it stops it, without waiting.
pub struct Overlay {
    shared: Arc<Shared>,
    netlink: Netlink,
    runtime: Handle,
}

struct Shared {
    config: Config,
    plug: Plug,
    tunnels: Arc<Tunnels>,
    topology: watch::Sender<Arc<Topology>>,
    problem: watch::Sender<Option<String>>,
    new_peer: Notify,
    stopping: CancellationToken,
    stopped: CancellationToken,
}

type Started = oneshot::Sender<Result<Overlay, Error>>;

impl Overlay {
    /// Once this returns, the host has the gateway's address and the node's, and its firewall is up.
    /// After an error, the host is as it was.
    pub async fn start(config: Config, topology: Arc<Topology>) -> Result<Overlay, Error> {
        let switch = Arc::new(Switch::new(config.node, config.address, config.gateway));
        let taps = Taps::default();
        let shortcuts = Arc::new(Shortcuts::new(switch.clone(), taps.clone()));
        let shared = Arc::new(Shared {
            plug: Plug { taps, switch, shortcuts },
            tunnels: Arc::new(Tunnels::new(config.private_key)),
            topology: watch::Sender::default(),
            problem: watch::Sender::default(),
            new_peer: Notify::new(),
            stopping: CancellationToken::new(),
            stopped: CancellationToken::new(),
            config,
        });
        shared.apply(topology);
        let (started, outcome) = oneshot::channel();
        let run = move || {
            let _stopped = shared.stopped.clone().drop_guard();
            match Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => runtime.block_on(shared.run(started)),
                Err(error) => drop(started.send(Err(Error::host("start the overlay")(error)))),
            }
        };
        let thread = thread::Builder::new().name("overlay".into());
        thread.spawn(run).map_err(Error::host("start the overlay"))?;
        outcome.await.map_err(|_| Error::Stopped)?
    }

    /// Who may talk to whom changes at once. Routes, the MTU and the firewall follow shortly.
    pub fn apply(&self, topology: Arc<Topology>) {
        self.shared.apply(topology);
    }

    /// Why the host is not as the topology says, while that lasts.
    pub fn problem(&self) -> Option<String> {
        self.shared.problem.borrow().clone()
    }

    /// Whether the peer's WireGuard port has answered the latest handshake.
    pub fn is_heard(&self, peer: NodeId) -> bool {
        self.shared.tunnels.is_heard(peer)
    }

    /// Whether it has left several in a row unanswered.
    pub fn is_silent(&self, peer: NodeId) -> bool {
        self.shared.tunnels.is_silent(peer)
    }

    /// Makes a TAP device for the VM. It can talk to other VMs once the topology places it here, or
    /// has it arriving here.
    pub async fn attach(&self, address: Ipv4Addr, is_internal: bool) -> Result<Tap, Error> {
        let Shared { config, plug, topology, stopping, .. } = &*self.shared;
        let is_special = address.is_unspecified()
            || address.is_loopback()
            || address.is_multicast()
            || address.is_broadcast();
        if is_special || [config.gateway, config.address].contains(&address) {
            return Err(Error::BadAddress(address));
        }
        let (netlink, mtu) = (self.netlink.clone(), device_mtu(&topology.borrow()));
        let create = Tap::create(netlink, plug.clone(), config.gateway, address, is_internal, mtu);
        let task = self.runtime.spawn(stopping.clone().run_until_cancelled_owned(create));
        task.await.ok().flatten().ok_or(Error::Stopped)?
    }

    /// The VM's connections to service addresses, in at most 321 KiB. Take them once it is paused.
    pub fn export_flows(&self, address: Ipv4Addr) -> Vec<u8> {
        self.shared.plug.switch.export_flows(address)
    }

    /// Replaces the flows of an attached VM. Do it before the handover: the guest would answer an
    /// untranslated packet from a backend with a reset.
    pub fn import_flows(&self, address: Ipv4Addr, bytes: &[u8]) -> Result<(), Error> {
        self.shared.plug.switch.import_flows(address, bytes)
    }

    /// Leaves the host as it was. The devices of VMs that are still attached are removed too.
    pub async fn stop(&self) {
        self.shared.stopping.cancel();
        self.shared.stopped.cancelled().await;
    }
}

impl Drop for Overlay {
    fn drop(&mut self) {
        self.shared.stopping.cancel();
    }
}

impl Shared {
    fn apply(&self, topology: Arc<Topology>) {
        // The channel's lock keeps two calls from crossing.
        self.topology.send_if_modified(|current| {
            if current.peers != topology.peers && self.tunnels.set_peers(&topology.peers) {
                self.new_peer.notify_one();
            }
            self.plug.switch.apply(topology.clone());
            self.plug.shortcuts.review();
            let old = std::mem::replace(current, topology);
            Host::is_affected(&old, current)
        });
    }

    async fn run(self: Arc<Self>, started: Started) {
        let Plug { taps, shortcuts, .. } = self.plug.clone();
        let mut host = match Host::claim(&self.config, taps, shortcuts) {
            Ok(host) => host,
            Err(error) => return drop(started.send(Err(error))),
        };
        let topology = self.topology.subscribe();
        let (socket, datapath) = match self.set_up(&mut host).await {
            Ok(parts) => parts,
            Err(error) => {
                host.restore().await;
                return drop(started.send(Err(error)));
            }
        };
        // If the caller has gone, this drops the overlay, which stops it.
        let netlink = host.netlink();
        drop(started.send(Ok(Overlay {
            shared: self.clone(),
            netlink,
            runtime: Handle::current(),
        })));
        tokio::join!(
            host.maintain(topology, &self.problem, &self.stopping),
            self.stopping.run_until_cancelled(self.run_timers(socket)),
        );
        drop(datapath);
        host.restore().await;
    }

    async fn set_up(&self, host: &mut Host) -> Result<(Arc<Socket>, Datapath), Error> {
        let address = self.config.listen;
        let socket = Socket::bind(address).map_err(|cause| Error::Listen { address, cause })?;
        let socket = Arc::new(socket);
        let topology = self.topology.borrow().clone();
        host.set_up(&topology).await?;
        let (switch, tunnels) = (self.plug.switch.clone(), self.tunnels.clone());
        let datapath = Datapath::start(host.tun(), socket.clone(), switch, tunnels);
        Ok((socket, datapath.map_err(Error::host("start the overlay's threads"))?))
    }

    async fn run_timers(&self, socket: Arc<Socket>) {
        let mut batch = Batch::new(socket);
        loop {
            let next = self.tunnels.tick(&mut batch);
            batch.flush();
            match next {
                Some(wait) => drop(tokio::time::timeout(wait, self.new_peer.notified()).await),
                None => self.new_peer.notified().await,
            }
        }
    }
}

/// The largest packet that the overlay can carry over the interface that has this address.
pub async fn path_mtu(underlay: IpAddr) -> Result<u16, Error> {
    const UDP_HEADER_LEN: u32 = 8;
    let address = underlay.to_canonical();
    let ip_header_len = if address.is_ipv4() { 20 } else { 40 };
    let overhead = ip_header_len + UDP_HEADER_LEN + wireguard::OVERHEAD as u32;
    let mtu = Netlink::connect()?.mtu_at(address).await?;
    let needed = u32::from(MIN_MTU) + overhead;
    if mtu < needed {
        return Err(Error::MtuTooSmall { address, mtu, needed });
    }
    Ok((mtu - overhead).min(MAX_MTU.into()) as u16)
}
