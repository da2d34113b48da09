//! Published ports: what an operator may ask for, and which numbers are free.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ignite_proto::api::PortMapping;
use ignite_proto::store::{Port, VmSpec};

use crate::spec::within;
use crate::{NodeId, Reject, State};

pub const MAX_PORTS: usize = 2048;
/// Below Linux's ephemeral ports, and the range that Docker Swarm uses.
const AUTOMATIC: RangeInclusive<u32> = 30_000..=32_767;

pub(crate) fn resolve(asked: &[PortMapping]) -> Result<Vec<Port>, Reject> {
    within("the number of published ports", asked.len(), 0, MAX_PORTS, "")?;
    asked.iter().map(resolve_one).collect()
}

fn resolve_one(asked: &PortMapping) -> Result<Port, Reject> {
    let invalid = |message: &str| Reject::Invalid(message.into());
    let udp = match asked.protocol.to_ascii_lowercase().as_str() {
        "" | "tcp" => false,
        "udp" => true,
        _ => return Err(invalid("a port's protocol must be tcp or udp")),
    };
    if udp && asked.proxy_protocol {
        return Err(invalid("the PROXY protocol is for TCP ports only"));
    }
    let host_ip =
        Some(&asked.host_ip).filter(|text| !text.is_empty()).map(|text| text.parse::<IpAddr>());
    let host_ip =
        host_ip.transpose().map_err(|_| invalid("a port's host address is not an IP address"))?;
    Ok(Port {
        published: within("a published port", asked.published, 0, 65_535, "")?,
        target: within("a guest's port", asked.target, 1, 65_535, "")?,
        udp,
        host_ip: host_ip
            .filter(|ip| !ip.is_unspecified())
            .map(|ip| ip.to_string())
            .unwrap_or_default(),
        proxy_protocol: asked.proxy_protocol,
        host_mode: asked.host_mode,
    })
}

/// Stored ports, as the API shows them.
pub fn describe(ports: &[Port]) -> Vec<PortMapping> {
    let describe = |port: &Port| PortMapping {
        published: port.published,
        target: port.target,
        protocol: protocol_name(port).into(),
        host_ip: port.host_ip.clone(),
        proxy_protocol: port.proxy_protocol,
        host_mode: port.host_mode,
    };
    ports.iter().map(describe).collect()
}

pub fn protocol_name(port: &Port) -> &'static str {
    if port.udp { "udp" } else { "tcp" }
}

/// Whether the two could not both listen on one host.
pub fn overlap(a: &Port, b: &Port) -> bool {
    (a.published, a.udp) == (b.published, b.udp) && addresses_overlap(&a.host_ip, &b.host_ip)
}

fn addresses_overlap(a: &str, b: &str) -> bool {
    a.is_empty() || b.is_empty() || a == b
}

/// Who publishes a port, by name.
#[derive(Clone, Copy)]
pub enum Owner<'a> {
    Vm(&'a str),
    Service(&'a str),
}

/// An owner's hold on a port.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Claim {
    published: u32,
    udp: bool,
    host_ip: String,
    owner: String,
    /// It is a service's, in host mode. Such services may share a number, and never a node.
    is_per_node: bool,
}

impl Claim {
    pub(crate) fn new(port: &Port, owner: Owner<'_>) -> Self {
        let (Owner::Vm(name) | Owner::Service(name)) = owner;
        Self {
            published: port.published,
            udp: port.udp,
            host_ip: port.host_ip.clone(),
            owner: name.into(),
            is_per_node: port.host_mode && matches!(owner, Owner::Service(_)),
        }
    }
}

impl State {
    /// Gives a number to each port that asked for any, and fails on a clash.
    pub fn plan_ports(&self, asked: &[Port], owner: Owner<'_>) -> Result<Vec<Port>, Reject> {
        self.replan_ports(asked, &[], owner)
    }

    /// As [`State::plan_ports`], for an owner that gives up `held`. A number that was chosen for it stays.
    pub fn replan_ports(
        &self,
        asked: &[Port],
        held: &[Port],
        owner: Owner<'_>,
    ) -> Result<Vec<Port>, Reject> {
        let mut taken = self.index.ports.clone();
        let mut ports = asked.to_vec();
        for old in held {
            taken.remove(&Claim::new(old, owner));
            let is_open = |port: &&mut Port| {
                port.published == 0 && (port.target, port.udp) == (old.target, old.udp)
            };
            if !asked.iter().any(|port| (port.published, port.udp) == (old.published, old.udp))
                && let Some(port) = ports.iter_mut().find(is_open)
            {
                port.published = old.published;
            }
        }
        let mut automatic = AUTOMATIC;
        let (open, fixed): (Vec<_>, Vec<_>) =
            ports.iter_mut().partition(|port| port.published == 0);
        for port in fixed.into_iter().chain(open) {
            let may_share =
                Claim::new(port, owner).is_per_node && port.published != 0 && self.level() >= 2;
            let holder = |published: u32| {
                let mut same_number = taken
                    .range(Claim { published, udp: port.udp, ..Claim::default() }..)
                    .take_while(|other| (other.published, other.udp) == (published, port.udp));
                same_number.find(|other| {
                    addresses_overlap(&other.host_ip, &port.host_ip)
                        && !(may_share && other.is_per_node)
                })
            };
            let number = match port.published {
                0 => automatic.find(|number| holder(*number).is_none()).ok_or_else(|| {
                    Reject::NoRoom("no port from 30000 to 32767 is free; name one".into())
                })?,
                number => number,
            };
            if let Some(Claim { owner, .. }) = holder(number) {
                let port = format!("port {number}/{}", protocol_name(port));
                return Err(Reject::AlreadyExists(match owner.as_str() {
                    "" => format!("{port} is published twice"),
                    _ => format!("{port} is already in use by {owner}; choose another"),
                }));
            }
            port.published = number;
            taken.insert(Claim::new(port, Owner::Vm("")));
        }
        Ok(ports)
    }

    /// Fails if another service's replica on the node has one of these ports in host mode.
    pub(crate) fn check_host_ports(
        &self,
        spec: &VmSpec,
        service_id: &str,
        node: NodeId,
    ) -> Result<(), Reject> {
        for port in spec.ports.iter().filter(|port| port.host_mode && self.level() >= 2) {
            let mut replicas =
                self.vms_at(node).filter(|it| it.is_wanted() && it.vm.replica.is_some());
            let holder = replicas.find(|view| {
                view.replica().service_id != service_id
                    && view.spec().ports.iter().any(|it| it.host_mode && overlap(it, port))
            });
            if let Some(holder) = holder {
                let (port, node) =
                    (format!("{}/{}", port.published, protocol_name(port)), self.node_name(node));
                return Err(Reject::Conflict(format!(
                    "{} has port {port} of {node}",
                    holder.vm.name
                )));
            }
        }
        Ok(())
    }
}
