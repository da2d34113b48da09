//! Routes by which the kernel takes a packet straight to a guest, where the switch would only have
//! handed it back. What finds no such route goes to the switch, so a missing one costs only speed.
//!
//! Each network has a table with routes to its guests here, and each guest a rule for each of its
//! networks. Only packets that the firewall has marked see those. The node's own have one more table.
//!
//! A shortcut must go at the moment when the switch changes its mind, so whoever changes the switch
//! makes those requests on its own thread. New shortcuts can wait for the overlay's thread.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};

use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use rtnetlink::packet_route::route::{RouteMessage, RouteProtocol};
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage};
use rtnetlink::packet_route::{AddressFamily, IpProtocol, RouteNetlinkMessage as Message};
use rustix::net::{self, RecvFlags, SendFlags, SocketFlags, SocketType};
use tokio::sync::Notify;

use super::netlink::{RULE_PRIORITY, route};
use super::{GUEST_TABLE, SHORTCUT_MARK, Taps};
use crate::lock;
use crate::switch::Switch;
use crate::topology::NetworkId;

const NODE_TABLE: u32 = GUEST_TABLE + 1;
const FIRST_NETWORK_TABLE: u32 = GUEST_TABLE << 16;
/// Unmarked packets jump from before the guests' rules to after them, however many there are.
const BEFORE: u32 = RULE_PRIORITY + 1;
const GUESTS: u32 = RULE_PRIORITY + 2;
const AFTER: u32 = RULE_PRIORITY + 3;
/// Tells our rules from others' of the same priority.
const OURS: RuleAttribute = RuleAttribute::Protocol(RouteProtocol::Other(0x49));

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Shortcut {
    /// The guest may use the routes of this network.
    From { guest: Ipv4Addr, network: NetworkId },
    /// With no network, it is for the node itself.
    To { guest: Ipv4Addr, device: u32, network: Option<NetworkId> },
}

pub struct Shortcuts {
    switch: Arc<Switch>,
    taps: Taps,
    /// Locked before the switch is asked, so that the last to act has the latest answer.
    /// `None` while the overlay is not up.
    kernel: Mutex<Option<Kernel>>,
    is_behind: Notify,
}

struct Kernel {
    socket: OwnedFd,
    /// The node's own, on the overlay.
    address: Ipv4Addr,
    /// All that the kernel may have.
    laid: BTreeSet<Shortcut>,
    tables: BTreeMap<NetworkId, u32>,
}

impl Shortcut {
    fn network(self) -> Option<NetworkId> {
        match self {
            Shortcut::From { network, .. } => Some(network),
            Shortcut::To { network, .. } => network,
        }
    }
}

impl Shortcuts {
    pub fn new(switch: Arc<Switch>, taps: Taps) -> Shortcuts {
        Shortcuts { switch, taps, kernel: Mutex::default(), is_behind: Notify::new() }
    }

    /// In the calling thread's network namespace, from which it clears what a crash left.
    pub fn open(&self, address: Ipv4Addr) -> io::Result<()> {
        let (family, flags) = (net::AddressFamily::NETLINK, SocketFlags::CLOEXEC);
        let socket = net::socket_with(family, SocketType::RAW, flags, None)?;
        let kernel = Kernel { socket, address, laid: [].into(), tables: [].into() };
        lock(&self.kernel).insert(kernel).delete_rules()?;
        self.lay(true)
    }

    /// The routes go with their devices.
    pub fn close(&self) -> io::Result<()> {
        lock(&self.kernel).take().map_or(Ok(()), |kernel| kernel.delete_rules())
    }

    /// Call it after each change to the switch or the devices.
    pub fn review(&self) {
        let Some(kernel) = &mut *lock(&self.kernel) else { return };
        let wanted = self.wanted();
        if kernel.keep_only(&wanted).is_err() || kernel.laid.len() < wanted.len() {
            self.is_behind.notify_one();
        }
    }

    /// Waits until a review has left something for [`Shortcuts::lay`].
    pub async fn fallen_behind(&self) {
        self.is_behind.notified().await;
    }

    /// With `is_suspect`, it also puts back those that something else may have taken away.
    pub fn lay(&self, is_suspect: bool) -> io::Result<()> {
        lock(&self.kernel).as_mut().map_or(Ok(()), |kernel| kernel.lay(&self.wanted(), is_suspect))
    }

    fn wanted(&self) -> BTreeSet<Shortcut> {
        let mut wanted = BTreeSet::new();
        for (&device, tap) in &*self.taps.borrow() {
            let guest = tap.guest;
            let Some(settled) = self.switch.settled(guest) else { continue };
            wanted.insert(Shortcut::To { guest, device, network: None });
            for &network in &*settled.networks {
                wanted.insert(Shortcut::To { guest, device, network: Some(network) });
                wanted.extend(settled.sends_freely.then_some(Shortcut::From { guest, network }));
            }
        }
        wanted
    }
}

impl Kernel {
    fn delete_rules(&self) -> io::Result<()> {
        for priority in [GUESTS, BEFORE, AFTER] {
            while self.delete(Message::DelRule(rule(priority, RuleAction::Unspec, [])))? {}
        }
        Ok(())
    }

    fn keep_only(&mut self, wanted: &BTreeSet<Shortcut>) -> io::Result<()> {
        let mut outcome = Ok(());
        for shortcut in &self.laid - wanted {
            let deleted = self.delete(self.message(shortcut, Message::DelRule, Message::DelRoute));
            outcome = outcome.and(deleted.map(|_| _ = self.laid.remove(&shortcut)));
        }
        outcome
    }

    fn lay(&mut self, wanted: &BTreeSet<Shortcut>, is_suspect: bool) -> io::Result<()> {
        self.keep_only(wanted)?;
        let used: BTreeSet<_> = self.laid.iter().filter_map(|it| it.network()).collect();
        self.tables.retain(|network, _| used.contains(network));
        if is_suspect {
            self.fixed_rules().into_iter().try_for_each(|it| self.add(Message::NewRule(it)))?;
        }
        for &shortcut in wanted {
            if let Some(network) = shortcut.network() {
                self.reserve_table(network);
            }
            if self.laid.insert(shortcut) || is_suspect {
                self.add(self.message(shortcut, Message::NewRule, Message::NewRoute))?;
            }
        }
        Ok(())
    }

    /// The kernel never frees a table, so numbers are used again.
    fn reserve_table(&mut self, network: NetworkId) {
        if !self.tables.contains_key(&network) {
            let taken: BTreeSet<_> = self.tables.values().copied().collect();
            let free = (FIRST_NETWORK_TABLE..).find(|table| !taken.contains(table));
            self.tables.insert(network, free.expect("a node has fewer networks than numbers"));
        }
    }

    fn fixed_rules(&self) -> [RuleMessage; 3] {
        // Not ICMP: an error about a service's packet has to be translated.
        let own = |protocol| {
            let local = RuleAttribute::Iifname("lo".into());
            lookup(AFTER, self.address, NODE_TABLE, [local, RuleAttribute::IpProtocol(protocol)])
        };
        let jump = [RuleAttribute::FwMark(SHORTCUT_MARK), RuleAttribute::Goto(AFTER)];
        let mut skip = rule(BEFORE, RuleAction::Goto, jump);
        skip.header.flags = RuleFlags::Invert;
        [own(IpProtocol::Tcp), own(IpProtocol::Udp), skip]
    }

    fn message(
        &self,
        shortcut: Shortcut,
        of_rule: fn(RuleMessage) -> Message,
        of_route: fn(RouteMessage) -> Message,
    ) -> Message {
        let table = shortcut.network().map_or(NODE_TABLE, |network| self.tables[&network]);
        match shortcut {
            Shortcut::From { guest, .. } => {
                of_rule(lookup(GUESTS, guest, table, [RuleAttribute::FwMark(SHORTCUT_MARK)]))
            }
            Shortcut::To { guest, device, .. } => {
                of_route(route(guest.into(), device).table_id(table).build())
            }
        }
    }

    /// A device that is down or gone takes no route, and gets it when it has been mended.
    fn add(&self, message: Message) -> io::Result<()> {
        let harmless = [libc::EEXIST, libc::ENETDOWN, libc::ENODEV];
        self.ask(message, NLM_F_CREATE | NLM_F_EXCL, &harmless).map(drop)
    }

    /// False if there was none.
    fn delete(&self, message: Message) -> io::Result<bool> {
        self.ask(message, 0, &[libc::ENOENT, libc::ESRCH, libc::ENODEV])
    }

    /// False after one of the `harmless` errors.
    fn ask(&self, message: Message, flags: u16, harmless: &[i32]) -> io::Result<bool> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        request.finalize();
        let mut bytes = [0; 1024];
        request.serialize(&mut bytes[..request.buffer_len()]);
        net::send(&self.socket, &bytes[..request.buffer_len()], SendFlags::empty())?;
        let (len, _) = net::recv(&self.socket, &mut bytes, RecvFlags::DONTWAIT)?;
        match NetlinkMessage::<Message>::deserialize(&bytes[..len]).map(|answer| answer.payload) {
            Ok(NetlinkPayload::Error(error)) if error.code.is_none() => Ok(true),
            Ok(NetlinkPayload::Error(error)) if harmless.contains(&-error.raw_code()) => Ok(false),
            Ok(NetlinkPayload::Error(error)) => Err(error.to_io()),
            _ => Err(io::Error::other("the kernel's answer makes no sense")),
        }
    }
}

fn rule<const N: usize>(
    priority: u32,
    action: RuleAction,
    rest: [RuleAttribute; N],
) -> RuleMessage {
    let mut rule = RuleMessage::default();
    (rule.header.family, rule.header.action) = (AddressFamily::Inet, action);
    rule.attributes = [RuleAttribute::Priority(priority), OURS].into_iter().chain(rest).collect();
    rule
}

fn lookup<const N: usize>(
    priority: u32,
    source: Ipv4Addr,
    table: u32,
    rest: [RuleAttribute; N],
) -> RuleMessage {
    let mut rule = rule(priority, RuleAction::ToTable, rest);
    rule.header.src_len = 32;
    rule.attributes.extend([RuleAttribute::Source(source.into()), RuleAttribute::Table(table)]);
    rule
}
