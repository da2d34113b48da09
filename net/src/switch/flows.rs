//! One VM's conversations with service addresses, and the translation of their packets.
//!
//! `vm:port > service` becomes `vm:alias > backend`. The alias is a port that guests do not pick
//! for themselves, so the answers cannot be confused with those of a direct connection to the same
//! backend. A replica that is given itself sees `service:alias > vm`, so that it answers by way of
//! the switch.

use std::collections::{HashMap, VecDeque};
use std::net::Ipv4Addr;
use std::ops::Range;

use crate::packet::{ACK, DatagramId, FIN, ICMP, Packet, Part, RST, SYN, TCP, Tuple, UDP};
use crate::topology::{Topology, shares_network};

pub const MAX_FLOWS: usize = 16_384;
/// Below Linux's ephemeral ports, and more than `MAX_FLOWS`, so that one is always free.
pub const ALIASES: Range<u16> = 10_000..32_768;
const MAX_FRAGMENTED: usize = 64;
const FIRST_SWEEP_LEN: usize = 256;

/// Whole seconds since some fixed moment.
pub type Seconds = u32;
pub const OPEN_TIMEOUT: Seconds = 5 * 24 * 3600;
const UDP_TIMEOUT: Seconds = 180;
const BRIEF_TIMEOUT: Seconds = 120;

/// What has been seen of a TCP connection.
pub mod seen {
    pub const OPENED: u8 = 1;
    pub const CLIENT_END: u8 = 2;
    pub const BACKEND_END: u8 = 4;
    pub const BOTH_ENDS: u8 = CLIENT_END | BACKEND_END;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flow {
    /// As the VM sends it.
    pub tuple: Tuple,
    pub backend: Ipv4Addr,
    pub seen: u8,
    pub expires: Seconds,
}

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Translated,
    Refused,
    Dropped,
}

pub struct Flows {
    pub(super) vm: Ipv4Addr,
    pub(super) by_alias: HashMap<u16, Flow>,
    pub(super) aliases: HashMap<Tuple, u16>,
    /// Aliases go round, so that a backend has forgotten one before it comes again.
    pub(super) next_alias: u16,
    /// How many flows each service has been given.
    turns: HashMap<Ipv4Addr, usize>,
    /// The addresses that recent first fragments were given, for the fragments that follow.
    fragmented: VecDeque<(DatagramId, Ipv4Addr, Ipv4Addr)>,
    sweep_len: usize,
    /// When a sweep last found nothing to give up.
    full_at: Option<Seconds>,
}

impl Flow {
    /// As the backend receives it.
    fn translated(&self, alias: u16) -> Tuple {
        let Tuple { protocol, source: (vm, _), destination: (service, port) } = self.tuple;
        let source = if self.backend == vm { service } else { vm };
        Tuple { protocol, source: (source, alias), destination: (self.backend, port) }
    }

    fn note(&mut self, packet: &Packet, end: u8, now: Seconds) {
        if packet.is_error() {
            return;
        }
        let flags = packet.tcp_flags();
        if end == seen::CLIENT_END && flags & ACK != 0 {
            self.seen |= seen::OPENED;
        }
        if flags & FIN != 0 {
            self.seen |= end;
        }
        if flags & RST != 0 {
            self.seen |= seen::BOTH_ENDS;
        }
        let is_open =
            self.seen & seen::OPENED != 0 && self.seen & seen::BOTH_ENDS != seen::BOTH_ENDS;
        self.expires = now
            + match self.tuple.protocol {
                TCP if is_open => OPEN_TIMEOUT,
                UDP => UDP_TIMEOUT,
                _ => BRIEF_TIMEOUT,
            };
    }
}

impl Flows {
    pub fn new(vm: Ipv4Addr) -> Flows {
        Flows {
            vm,
            by_alias: HashMap::new(),
            aliases: HashMap::new(),
            next_alias: ALIASES.start,
            turns: HashMap::new(),
            fragmented: VecDeque::new(),
            sweep_len: FIRST_SWEEP_LEN,
            full_at: None,
        }
    }

    /// Handles a packet that the VM sent to an address that is neither a VM's nor a node's.
    pub fn translate_out(&mut self, packet: &mut Packet, net: &Topology, now: Seconds) -> Outcome {
        // A replica that was given itself answers to the service's address.
        if self.translate_back(packet, now) {
            return Outcome::Translated;
        }
        let Some(tuple) = packet.tuple().filter(|tuple| tuple.source.0 == self.vm) else {
            return Outcome::Dropped;
        };
        let is_syn = packet.tcp_flags() & (SYN | ACK | RST) == SYN;

        if let Some(&alias) = self.aliases.get(&tuple)
            && let Some(flow) = self.by_alias.get_mut(&alias)
        {
            // A SYN that is not a repeat means that the guest has used the port again.
            let is_replaced = is_syn && flow.seen != 0;
            if !is_replaced && flow.expires > now && can_reach(net, self.vm, flow.backend) {
                flow.note(packet, seen::CLIENT_END, now);
                let translated = flow.translated(alias);
                self.rewrite(packet, translated);
                return Outcome::Translated;
            }
            self.aliases.remove(&tuple);
            self.by_alias.remove(&alias);
        }

        let (Some(vm), Some(service)) =
            (net.endpoints.get(&self.vm), net.services.get(&tuple.destination.0))
        else {
            return Outcome::Dropped;
        };
        if packet.is_error() || !shares_network(&vm.networks, &service.networks) {
            return Outcome::Dropped;
        }
        let can_open = match tuple.protocol {
            TCP => is_syn,
            ICMP => packet.is_echo_request(),
            _ => true,
        };
        if !can_open || !self.make_room(net, now) {
            return Outcome::Refused;
        }
        let Some(backend) = self.next_backend(tuple.destination.0, &service.backends, net) else {
            return Outcome::Refused;
        };
        let mut flow = Flow { tuple, backend, seen: 0, expires: now };
        flow.note(packet, seen::CLIENT_END, now);
        let alias = self.take_alias();
        self.by_alias.insert(alias, flow);
        self.aliases.insert(tuple, alias);
        self.rewrite(packet, flow.translated(alias));
        Outcome::Translated
    }

    /// Makes a backend's answer come from the service. False if the packet is no such answer.
    /// A later fragment follows its first, whichever way that went.
    pub fn translate_back(&mut self, packet: &mut Packet, now: Seconds) -> bool {
        let id = packet.datagram_id();
        match packet.part() {
            Part::Whole => {}
            Part::FirstFragment => self.fragmented.retain(|(known, ..)| *known != id),
            Part::LaterFragment => {
                let first = self.fragmented.iter().find(|(known, ..)| *known == id);
                return first.map(|&(_, from, to)| packet.set_addresses(from, to)).is_some();
            }
        }
        let Some(tuple) = packet.tuple() else { return false };
        let alias = tuple.destination.1;
        let Some(flow) = self.by_alias.get_mut(&alias) else { return false };
        if flow.expires <= now || flow.translated(alias).reversed() != tuple {
            return false;
        }
        flow.note(packet, seen::BACKEND_END, now);
        let answer = flow.tuple.reversed();
        self.rewrite(packet, answer);
        true
    }

    fn rewrite(&mut self, packet: &mut Packet, new: Tuple) {
        if packet.part() == Part::FirstFragment {
            self.fragmented.truncate(MAX_FRAGMENTED - 1);
            self.fragmented.push_front((packet.datagram_id(), new.source.0, new.destination.0));
        }
        packet.set_tuple(new);
    }

    fn next_backend(
        &mut self,
        service: Ipv4Addr,
        backends: &[Ipv4Addr],
        net: &Topology,
    ) -> Option<Ipv4Addr> {
        // VMs begin at different replicas, or those that connect once would all meet at the first.
        let turn = self.turns.entry(service).or_insert(self.vm.to_bits() as usize);
        (0..backends.len()).find_map(|_| {
            *turn += 1;
            Some(backends[*turn % backends.len()]).filter(|&to| can_reach(net, self.vm, to))
        })
    }

    fn take_alias(&mut self) -> u16 {
        loop {
            let alias = self.next_alias;
            self.next_alias = if alias + 1 == ALIASES.end { ALIASES.start } else { alias + 1 };
            if !self.by_alias.contains_key(&alias) {
                return alias;
            }
        }
    }

    /// Sweeps each time the table has doubled, so no timer is needed. A full table gives up the
    /// flows nearest their end, but never an open TCP connection.
    fn make_room(&mut self, net: &Topology, now: Seconds) -> bool {
        if self.by_alias.len() < self.sweep_len {
            return true;
        }
        if self.full_at == Some(now) {
            // A sweep that freed little is not repeated for every packet.
            return false;
        }
        self.by_alias.retain(|_, flow| flow.expires > now && can_reach(net, self.vm, flow.backend));
        let excess = self.by_alias.len().saturating_sub(MAX_FLOWS - MAX_FLOWS / 8);
        if excess > 0 {
            let spare = self.by_alias.iter().filter(|(_, flow)| flow.seen != seen::OPENED);
            // Within one second, the alias that is next to come round again is the oldest.
            let age = |alias: u16| alias.wrapping_sub(self.next_alias);
            let mut spare: Vec<_> =
                spare.map(|(&alias, flow)| (flow.expires, age(alias), alias)).collect();
            spare.sort_unstable();
            for (.., alias) in spare.iter().take(excess) {
                self.by_alias.remove(alias);
            }
        }
        self.aliases.retain(|_, alias| self.by_alias.contains_key(alias));
        self.turns.retain(|service, _| net.services.contains_key(service));
        self.sweep_len = (self.by_alias.len() * 2).clamp(FIRST_SWEEP_LEN, MAX_FLOWS);
        self.full_at = (self.by_alias.len() > MAX_FLOWS - MAX_FLOWS / 8).then_some(now);
        self.by_alias.len() < MAX_FLOWS
    }
}

fn can_reach(net: &Topology, from: Ipv4Addr, to: Ipv4Addr) -> bool {
    let ends = net.endpoints.get(&from).zip(net.endpoints.get(&to));
    ends.is_some_and(|(from, to)| shares_network(&from.networks, &to.networks))
}
