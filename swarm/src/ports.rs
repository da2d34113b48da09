//! Published ports: what an operator may ask for, and which numbers are free.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ignite_proto::api::PortMapping;
use ignite_proto::store::Port;

use crate::spec::within;
use crate::{Reject, State};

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

impl State {
    /// Gives a number to each port that asked for any, and fails on a clash.
    pub fn plan_ports(&self, asked: &[Port]) -> Result<Vec<Port>, Reject> {
        self.replan_ports(asked, &[])
    }

    /// As [`State::plan_ports`], for an owner that gives up `held`. A number that was chosen for it stays.
    pub fn replan_ports(&self, asked: &[Port], held: &[Port]) -> Result<Vec<Port>, Reject> {
        let mut taken = self.index.ports.clone();
        let mut ports = asked.to_vec();
        for old in held {
            taken.remove(&(old.published, old.udp, old.host_ip.clone()));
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
            let holder = |number: u32| {
                let same_number = taken
                    .range((number, port.udp, String::new())..)
                    .take_while(|((other, udp, _), _)| (*other, *udp) == (number, port.udp));
                let overlaps =
                    |ip: &String| ip.is_empty() || port.host_ip.is_empty() || *ip == port.host_ip;
                same_number.filter(|((_, _, ip), _)| overlaps(ip)).map(|(_, owner)| owner).next()
            };
            let number = match port.published {
                0 => automatic.find(|number| holder(*number).is_none()).ok_or_else(|| {
                    Reject::NoRoom("no port from 30000 to 32767 is free; name one".into())
                })?,
                number => number,
            };
            if let Some(owner) = holder(number) {
                let port = format!("port {number}/{}", protocol_name(port));
                return Err(Reject::AlreadyExists(match owner.as_str() {
                    "" => format!("{port} is published twice"),
                    _ => format!("{port} is already in use by {owner}; choose another"),
                }));
            }
            port.published = number;
            taken.insert((number, port.udp, port.host_ip.clone()), String::new());
        }
        Ok(ports)
    }
}
