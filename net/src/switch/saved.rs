//! A VM's flows as they travel with it to another node. Numbers are big-endian.
//!
//! ```text
//! version:2 vm:4 next_alias:2
//! for each flow: protocol:1 seen:1 port:2 service:4 service_port:2 backend:4 alias:2 seconds_left:4
//! crc32:4
//! ```

use std::net::Ipv4Addr;

use super::flows::{ALIASES, Flow, Flows, MAX_FLOWS, OPEN_TIMEOUT, Seconds};
use crate::Error;
use crate::packet::{ICMP, TCP, Tuple, UDP};

const VERSION: u16 = 1;
const HEADER_LEN: usize = 8;
const FLOW_LEN: usize = 20;

impl Flows {
    pub fn save(&self, now: Seconds) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(HEADER_LEN + self.by_alias.len() * FLOW_LEN + 4);
        bytes.extend(VERSION.to_be_bytes());
        bytes.extend(self.vm.octets());
        bytes.extend(self.next_alias.to_be_bytes());
        for (alias, flow) in self.by_alias.iter().filter(|(_, flow)| flow.expires > now) {
            bytes.extend([flow.tuple.protocol, flow.seen]);
            bytes.extend(flow.tuple.source.1.to_be_bytes());
            bytes.extend(flow.tuple.destination.0.octets());
            bytes.extend(flow.tuple.destination.1.to_be_bytes());
            bytes.extend(flow.backend.octets());
            bytes.extend(alias.to_be_bytes());
            bytes.extend((flow.expires - now).to_be_bytes());
        }
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        bytes
    }

    pub fn restore(vm: Ipv4Addr, bytes: &[u8], now: Seconds) -> Result<Flows, Error> {
        let bad = |reason| Error::BadFlows { address: vm, reason };
        let mut rest = bytes;
        let found = u16::from_be_bytes(take(&mut rest).ok_or(bad("they are cut short"))?);
        if found > VERSION {
            return Err(Error::FlowsTooNew { found, supported: VERSION });
        }
        if bytes.len() > HEADER_LEN + MAX_FLOWS * FLOW_LEN + 4 {
            return Err(bad("there are too many"));
        }
        let (covered, crc) = bytes.split_last_chunk().ok_or(bad("they are cut short"))?;
        if crc32fast::hash(covered) != u32::from_be_bytes(*crc) {
            return Err(bad("their checksum is wrong"));
        }
        let mut rest = covered.get(2..).unwrap_or_default();
        if take(&mut rest) != Some(vm.octets()) {
            return Err(bad("they belong to another address"));
        }

        let mut flows = Flows::new(vm);
        flows.next_alias = take_alias(&mut rest).ok_or(bad("their header is malformed"))?;
        while !rest.is_empty() {
            let (alias, flow) = take_flow(&mut rest, vm, now).ok_or(bad("one is malformed"))?;
            if flows.by_alias.insert(alias, flow).is_some()
                || flows.aliases.insert(flow.tuple, alias).is_some()
            {
                return Err(bad("one is there twice"));
            }
        }
        Ok(flows)
    }
}

fn take_flow(rest: &mut &[u8], vm: Ipv4Addr, now: Seconds) -> Option<(u16, Flow)> {
    let [protocol, seen] = take(rest)?;
    let source = (vm, u16::from_be_bytes(take(rest)?));
    let destination = (Ipv4Addr::from(take::<4>(rest)?), u16::from_be_bytes(take(rest)?));
    let backend = Ipv4Addr::from(take::<4>(rest)?);
    let alias = take_alias(rest)?;
    let expires = now + Seconds::from_be_bytes(take(rest)?).min(OPEN_TIMEOUT);
    let flow = Flow { tuple: Tuple { protocol, source, destination }, backend, seen, expires };
    [TCP, UDP, ICMP].contains(&protocol).then_some((alias, flow))
}

fn take_alias(rest: &mut &[u8]) -> Option<u16> {
    take(rest).map(u16::from_be_bytes).filter(|alias| ALIASES.contains(alias))
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    let (taken, after) = rest.split_first_chunk()?;
    *rest = after;
    Some(*taken)
}
