//! Keeps one listener for each port of the topology, leaving alone those that have not changed.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::balancer::Balancer;
use super::limits::{Limits, Pool};
use super::workers::Workers;
use super::{sockets, tcp, udp};
use crate::{Port, Protocol, Topology};

const RETRY_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Key {
    host_ip: Option<IpAddr>,
    published: u16,
    protocol: Protocol,
}

/// The ports that ingress holds at some moment.
#[derive(Default, PartialEq)]
pub struct Served(HashSet<Key>);

impl Served {
    /// The topology without the other ports. This is the one to give the overlay, which lets guests
    /// reach each port in it, whatever program is listening there.
    pub fn restrict(&self, topology: &Arc<Topology>) -> Arc<Topology> {
        let is_served = |port: &Port| self.0.contains(&Key::of(port));
        let mut topology = topology.clone();
        if !topology.ports.iter().all(is_served) {
            Arc::make_mut(&mut topology).ports.retain(is_served);
        }
        topology
    }
}

struct Listener {
    balancer: Arc<Balancer>,
    task: JoinHandle<()>,
}

pub struct Listeners {
    source: Ipv4Addr,
    limits: Limits,
    workers: Workers,
    connections: Arc<Pool>,
    sessions: Arc<Pool>,
    open: HashMap<Key, Listener>,
    /// A signal for each VM that has been a backend, kept while its connections drain.
    gone: HashMap<Ipv4Addr, CancellationToken>,
}

impl Listeners {
    pub fn new(source: Ipv4Addr, limits: Limits, workers: Workers) -> Listeners {
        Listeners {
            source,
            limits,
            workers,
            connections: Pool::new("TCP connections", limits.connections),
            sessions: Pool::new("UDP sessions", limits.sessions),
            open: HashMap::new(),
            gone: HashMap::new(),
        }
    }

    pub async fn follow(
        mut self,
        mut topology: watch::Receiver<Arc<Topology>>,
        report: watch::Sender<Vec<String>>,
        served: watch::Sender<Served>,
    ) {
        loop {
            let current = topology.borrow_and_update().clone();
            let mut wanted = BTreeMap::<Key, Vec<&Port>>::new();
            current
                .ports
                .iter()
                .for_each(|port| wanted.entry(Key::of(port)).or_default().push(port));
            let problems = self.apply(&current, &wanted).await;
            for problem in problems.iter().filter(|problem| !report.borrow().contains(problem)) {
                tracing::warn!("{problem}");
            }
            report.send_replace(problems);
            let open = Served(self.open.keys().copied().collect());
            if *served.borrow() != open {
                served.send_replace(open);
            }
            tokio::select! {
                Ok(()) = topology.changed() => {}
                // An address that the host lacks may yet arrive, as a floating one does.
                () = sleep(RETRY_AFTER), if self.open.len() < wanted.len() => {}
                else => return,
            }
        }
    }

    async fn apply(
        &mut self,
        topology: &Topology,
        wanted: &BTreeMap<Key, Vec<&Port>>,
    ) -> Vec<String> {
        let unwanted: Vec<_> = self.open.extract_if(|key, _| !wanted.contains_key(key)).collect();
        for (_, listener) in unwanted {
            // A new listener may need the port.
            listener.task.abort();
            let _ = listener.task.await;
        }

        let mut problems = Vec::new();
        for (&key, ports) in wanted {
            let existing = self.open.get(&key).map(|listener| listener.balancer.clone());
            let balancer = existing.unwrap_or_else(|| Arc::new(Balancer::new(self.source)));
            balancer.update(ports, |ip| {
                let is_placed = topology.endpoints.contains_key(&ip);
                is_placed.then(|| self.gone.entry(ip).or_default().clone())
            });
            if !self.open.contains_key(&key)
                && let Err(error) = self.open_port(key, balancer)
            {
                let mend = match error.kind() {
                    io::ErrorKind::AddrInUse => "; stop what holds it, or publish another port",
                    _ => "",
                };
                problems.push(format!("cannot publish {key}: {error}{mend}"));
            }
        }

        // Last, so that whatever this ends cannot choose the same backend again.
        for (_, gone) in self.gone.extract_if(|ip, _| !topology.endpoints.contains_key(ip)) {
            gone.cancel();
        }
        problems
    }

    fn open_port(&mut self, key: Key, balancer: Arc<Balancer>) -> io::Result<()> {
        let Some(socket) = sockets::bind(key.host_ip, key.published, key.protocol)? else {
            return Ok(());
        };
        if self.open.len() >= self.limits.listeners {
            let most = self.limits.listeners;
            return Err(io::Error::other(format!(
                "this node serves at most {most} ports; raise its limit on open files"
            )));
        }
        let task = match key.protocol {
            Protocol::Tcp => {
                sockets::listen(&socket)?;
                let socket = sockets::register(socket)?;
                let share = self.connections.share(key.published);
                tokio::spawn(tcp::serve(socket, balancer.clone(), share, self.workers.clone()))
            }
            Protocol::Udp => {
                let _runtime = self.workers.for_udp_port(key.published).enter();
                let socket = sockets::register(socket)?;
                let share = self.sessions.share(key.published);
                tokio::spawn(udp::serve(socket, balancer.clone(), share, self.limits.session_idle))
            }
        };
        self.open.insert(key, Listener { balancer, task });
        Ok(())
    }
}

impl Key {
    fn of(port: &Port) -> Key {
        Key { host_ip: port.host_ip, published: port.published, protocol: port.protocol }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let protocol = if self.protocol == Protocol::Tcp { "tcp" } else { "udp" };
        match self.host_ip {
            Some(ip) => write!(f, "{}/{protocol}", SocketAddr::new(ip, self.published)),
            None => write!(f, "{}/{protocol}", self.published),
        }
    }
}
