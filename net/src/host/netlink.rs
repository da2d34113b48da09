//! The rtnetlink requests that the overlay makes.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, Ipv4Addr};

use futures_util::TryStreamExt;
use ipnet::Ipv4Net;
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::address::{AddressAttribute, AddressMessage};
use rtnetlink::packet_route::link::{
    AfSpecInet, AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InetDevConf, InfoKind, LinkAttribute,
    LinkFlags, LinkInfo, LinkMessage,
};
use rtnetlink::packet_route::neighbour::NeighbourState;
use rtnetlink::packet_route::route::RouteScope;
use rtnetlink::packet_route::rule::RuleAction;
use rtnetlink::{Handle, LinkUnspec, RouteMessageBuilder, RuleAddRequest};

use super::{GUEST_TABLE, SOURCE_CHECK_MARK, TUN_NAME};
use crate::Error;

/// Ahead of the rules that VPNs add.
pub const RULE_PRIORITY: u32 = 73;

#[derive(Clone)]
pub struct Netlink(Handle);

impl Netlink {
    /// The connection ends with its last clone.
    pub fn connect() -> Result<Netlink, Error> {
        let (connection, handle, _) =
            rtnetlink::new_connection().map_err(Error::host("open a netlink socket"))?;
        tokio::spawn(connection);
        Ok(Netlink(handle))
    }

    pub async fn set_link(&self, index: u32, attributes: Vec<LinkAttribute>) -> io::Result<()> {
        let mut message = LinkUnspec::new_with_index(index).build();
        message.attributes = attributes;
        self.0.link().set(message).execute().await.map_err(to_io)
    }

    /// Brings a device up for IPv4 alone. Settings that are 0 in `settings` are left as they are.
    pub async fn bring_up(
        &self,
        index: u32,
        mut attributes: Vec<LinkAttribute>,
        settings: InetDevConf,
    ) -> io::Result<()> {
        let family = |spec| LinkAttribute::AfSpecUnspec(vec![spec]);
        attributes.push(family(AfSpecUnspec::Inet(vec![AfSpecInet::DevConfRequest(settings)])));
        self.set_link(index, attributes).await?;
        // This fails only where the device has no IPv6 to begin with.
        let no_address = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        let _ = self.set_link(index, vec![family(no_address)]).await;
        let up = LinkUnspec::new_with_index(index).up().build();
        self.0.link().set(up).execute().await.map_err(to_io)
    }

    pub async fn delete_link(&self, index: u32) -> io::Result<()> {
        allow(libc::ENODEV, self.0.link().del(index).execute().await)
    }

    pub async fn delete_group(&self, group: u32) -> io::Result<()> {
        let mut request = self.0.link().del(0);
        request.message_mut().attributes.push(LinkAttribute::Group(group));
        allow(libc::ENODEV, request.execute().await)
    }

    /// The index of a device, and whether it is a bridge.
    pub async fn find_link(&self, name: &str) -> io::Result<(u32, bool)> {
        let link = first(self.0.link().get().match_name(name)).await?;
        let is_bridge = link.attributes.iter().any(|attribute| {
            matches!(attribute, LinkAttribute::LinkInfo(info)
                if info.contains(&LinkInfo::Kind(InfoKind::Bridge)))
        });
        Ok((link.header.index, is_bridge))
    }

    pub async fn add_address(&self, index: u32, address: Ipv4Addr) -> io::Result<()> {
        allow(libc::EEXIST, self.0.address().add(index, address.into(), 32).execute().await)
    }

    /// Every device, by index.
    pub async fn links(&self) -> io::Result<HashMap<u32, LinkMessage>> {
        let links = self.0.link().get().execute().map_ok(|link| (link.header.index, link));
        links.try_collect().await.map_err(to_io)
    }

    /// Whether the device is up, and has this address.
    pub async fn is_up_with(&self, index: u32, address: Ipv4Addr) -> io::Result<bool> {
        let link = first(self.0.link().get().match_index(index)).await?;
        let has_address = self.addresses().await?.contains(&(address.into(), index));
        Ok(has_address && link.header.flags.contains(LinkFlags::Up))
    }

    /// The devices that have a permanent neighbour.
    pub async fn with_fixed_neighbour(&self) -> io::Result<HashSet<u32>> {
        let request = self.0.neighbours().get().set_address_family(AddressFamily::Inet);
        let all: Vec<_> = request.execute().try_collect().await.map_err(to_io)?;
        let fixed = all.iter().filter(|it| it.header.state == NeighbourState::Permanent);
        Ok(fixed.map(|it| it.header.ifindex).collect())
    }

    /// Every address of the host, with the index of its device.
    async fn addresses(&self) -> io::Result<Vec<(IpAddr, u32)>> {
        let all: Vec<_> = self.0.address().get().execute().try_collect().await.map_err(to_io)?;
        Ok(all.iter().filter_map(|entry| Some((local(entry)?, entry.header.index))).collect())
    }

    /// The IPv4 networks that the host is directly on, each with the host's address there.
    pub async fn subnets(&self) -> io::Result<Vec<Ipv4Net>> {
        let all: Vec<_> = self.0.address().get().execute().try_collect().await.map_err(to_io)?;
        let subnet = |entry| match local(entry)? {
            IpAddr::V4(ip) => Ipv4Net::new(ip, entry.header.prefix_len).ok(),
            IpAddr::V6(_) => None,
        };
        Ok(all.iter().filter_map(subnet).collect())
    }

    /// The MTU of the device that has `address`.
    pub async fn mtu_at(&self, address: IpAddr) -> Result<u32, Error> {
        let all = self.addresses().await.map_err(Error::host("list this host's addresses"))?;
        let has_it = |own: &IpAddr| *own == address || (own.is_loopback() && address.is_loopback());
        let &(_, index) =
            all.iter().find(|(own, _)| has_it(own)).ok_or(Error::NoInterface(address))?;
        let link = first(self.0.link().get().match_index(index)).await;
        let attributes = link.map_err(Error::host("read an interface's MTU"))?.attributes;
        let mtu = attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Mtu(mtu) => Some(*mtu),
            _ => None,
        });
        mtu.ok_or(Error::NoInterface(address))
    }

    pub async fn add_neighbour(&self, index: u32, ip: Ipv4Addr, mac: [u8; 6]) -> io::Result<()> {
        let request = self.0.neighbours().add(index, ip.into()).link_layer_address(&mac);
        request.replace().execute().await.map_err(to_io)
    }

    /// Takes the address over from any device that is still on its way out.
    pub async fn route_guest(&self, index: u32, address: Ipv4Addr) -> io::Result<()> {
        let route = route(address.into(), index).table_id(GUEST_TABLE).build();
        self.0.route().add(route).replace().execute().await.map_err(to_io)
    }

    /// Fails with `AlreadyExists` if there is such a route, whoever made it.
    pub async fn add_range(&self, index: u32, range: Ipv4Net, source: Ipv4Addr) -> io::Result<()> {
        let route = route(range, index).pref_source(source).build();
        self.0.route().add(route).execute().await.map_err(to_io)
    }

    pub async fn delete_range(&self, index: u32, range: Ipv4Net) -> io::Result<()> {
        let route = route(range, index).build();
        allow(libc::ESRCH, self.0.route().del(route).execute().await)
    }

    pub async fn add_rules(&self) -> io::Result<()> {
        for rule in self.rules() {
            allow(libc::EEXIST, rule.execute().await)?;
        }
        Ok(())
    }

    pub async fn delete_rules(&self) -> io::Result<()> {
        for mut rule in self.rules() {
            allow(libc::ENOENT, self.0.rule().del(rule.message_mut().clone()).execute().await)?;
        }
        Ok(())
    }

    /// Only what the switch delivers, and the firewall's check of a source, see the guests' routes.
    fn rules(&self) -> [RuleAddRequest<Ipv4Addr>; 2] {
        let rule = || {
            let rule = self.0.rule().add().v4().priority(RULE_PRIORITY);
            rule.action(RuleAction::ToTable).table_id(GUEST_TABLE)
        };
        [rule().input_interface(TUN_NAME), rule().fw_mark(SOURCE_CHECK_MARK)]
    }
}

pub fn route(range: Ipv4Net, index: u32) -> RouteMessageBuilder<Ipv4Addr> {
    RouteMessageBuilder::<Ipv4Addr>::new()
        .destination_prefix(range.network(), range.prefix_len())
        .output_interface(index)
        .scope(RouteScope::Link)
}

async fn first(request: rtnetlink::LinkGetRequest) -> io::Result<LinkMessage> {
    let links: Vec<_> = request.execute().try_collect().await.map_err(to_io)?;
    links.into_iter().next().ok_or(io::ErrorKind::NotFound.into())
}

/// On a point-to-point device, `Address` is the far end's.
fn local(entry: &AddressMessage) -> Option<IpAddr> {
    entry.attributes.iter().fold(None, |found, attribute| match attribute {
        AddressAttribute::Local(address) => Some(*address),
        AddressAttribute::Address(address) => found.or(Some(*address)),
        _ => found,
    })
}

fn allow(code: i32, result: Result<(), rtnetlink::Error>) -> io::Result<()> {
    match result.map_err(to_io) {
        Err(error) if error.raw_os_error() == Some(code) => Ok(()),
        result => result,
    }
}

fn to_io(error: rtnetlink::Error) -> io::Error {
    match error {
        rtnetlink::Error::NetlinkError(message) => message.to_io(),
        other => io::Error::other(other.to_string()),
    }
}
