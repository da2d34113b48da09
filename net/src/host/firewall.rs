//! Our nftables rules. They name no VM but those that mount NFS: a guest is known by its device's group, and its address by
//! its route, so attaching one changes nothing here. ARP is a family apart, with a table of its own.

use std::fmt::Write;
use std::net::IpAddr;

use super::program::run;
use super::{GUEST_GROUP, INTERNAL_GROUP, SHORTCUT_MARK, SOURCE_CHECK_MARK, TAP_PREFIX, TUN_NAME};
use crate::switch::ALIASES;
use crate::topology::{Protocol, Topology};
use crate::{Config, Error};

/// Declaring a table first lets the deletion succeed when there is none.
const DELETE: &str = "table inet ignite
delete table inet ignite
table arp ignite
delete table arp ignite
";

/// A device of the host that forwards only because we asked it to.
pub struct Guarded {
    pub index: u32,
    pub is_bridge: bool,
}

#[derive(Default)]
pub struct Firewall {
    /// What was last loaded, and how `nft` listed it then.
    loaded: Option<(String, String)>,
}

impl Firewall {
    /// Replaces the tables in one transaction, unless they are already so. With `is_suspect`, that is
    /// judged by the kernel's copy and not by memory.
    pub async fn load(&mut self, ruleset: String, is_suspect: bool) -> Result<(), Error> {
        if let Some((loaded, listing)) = &self.loaded
            && *loaded == ruleset
        {
            if !is_suspect || list().await.is_ok_and(|now| now == *listing) {
                return Ok(());
            }
            tracing::info!("something changed the nftables table `ignite`; putting it back");
        }
        self.loaded = None;
        nft(&["-f", "-"], &format!("{DELETE}{ruleset}")).await?;
        self.loaded = Some((ruleset, list().await?));
        Ok(())
    }

    pub async fn remove(&mut self) -> Result<(), Error> {
        self.loaded = None;
        match nft(&["-f", "-"], DELETE).await {
            Ok(_) | Err(Error::NftMissing) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

async fn list() -> Result<String, Error> {
    let inet = nft(&["list", "table", "inet", "ignite"], "").await?;
    Ok(inet + &nft(&["list", "table", "arp", "ignite"], "").await?)
}

async fn nft(args: &[&str], input: &str) -> Result<String, Error> {
    run("nft", args, input).await?.ok_or(Error::NftMissing)
}

pub fn ruleset(config: &Config, net: &Topology, guarded: &[Guarded]) -> String {
    let Config { gateway, address, dns_port, .. } = config;
    let guests = format!("{{ {GUEST_GROUP}, {INTERNAL_GROUP} }}");
    let (mut everywhere, mut bound) = (Vec::new(), Vec::new());
    for port in &net.ports {
        let protocol = if port.protocol == Protocol::Tcp { "tcp" } else { "udp" };
        let element = format!("{protocol} . {}", port.published);
        match port.host_ip {
            None => everywhere.push(element),
            Some(IpAddr::V4(ip)) if ip.is_unspecified() => everywhere.push(element),
            Some(IpAddr::V4(ip)) if !ip.is_loopback() => bound.push(format!("{ip} . {element}")),
            Some(_) => {}
        }
    }
    let (everywhere, bound) = (elements(everywhere), elements(bound));
    let nodes = elements(net.peers.iter().map(|peer| peer.address.to_string()).collect());
    let blocked = elements(net.blocked.iter().map(ToString::to_string).collect());
    let nfs =
        net.nfs.iter().map(|(vm, server)| format!("{vm} . {} . {}", server.ip(), server.port()));
    let (nfs, to_nfs) =
        (elements(nfs.collect()), "meta l4proto { tcp, udp } ip saddr . ip daddr . th dport @nfs");
    let aliases = format!("{}-{}", ALIASES.start, ALIASES.end - 1);
    let mut guards = String::new();
    for Guarded { index, is_bridge } in guarded {
        // With br_netfilter, frames that a bridge merely switches come by here too.
        let unless_switched = if *is_bridge { format!("oif != {index}") } else { String::new() };
        let _ = writeln!(guards, "meta nfproto ipv4 iif {index} {unless_switched} drop");
    }

    format!(
        r#"table inet ignite {{
    set ports {{ type inet_proto . inet_service; {everywhere} }}
    set bound_ports {{ type ipv4_addr . inet_proto . inet_service; {bound} }}
    set nodes {{ type ipv4_addr; {nodes} }}
    set blocked {{ type ipv4_addr; flags interval; {blocked} }}
    set nfs {{ type ipv4_addr . ipv4_addr . inet_service; {nfs} }}

    # Ahead of reassembly, so that a forged fragment cannot join another guest's datagram.
    chain sources {{
        type filter hook prerouting priority -450
        iifgroup {guests} goto guest_sources
        # A packet on its way back from the switch has been through connection tracking already.
        iifname "{TUN_NAME}" ip daddr != {address} notrack
        iifname {{ "lo", "{TUN_NAME}" }} accept
        meta nfproto ipv4 fib saddr oifname "{TUN_NAME}" drop
        ip daddr {{ {gateway}, {address} }} drop
    }}
    chain guest_sources {{
        meta nfproto != ipv4 drop
        meta mark set {SOURCE_CHECK_MARK}
        fib saddr . mark . iif oif missing drop
        meta mark set 0
        fib daddr oifname "{TUN_NAME}" goto to_overlay
    }}
    chain to_overlay {{
        # Tracking would see half of a connection that has moved here, and call it invalid.
        notrack
        # Any of these could be a service's answer, which the switch must translate.
        ip frag-off & 0x3fff != 0 accept
        meta l4proto != {{ tcp, udp }} accept
        th dport {aliases} accept
        meta mark set {SOURCE_CHECK_MARK}
        fib daddr . mark oifname "{TAP_PREFIX}*" meta mark set {SHORTCUT_MARK} accept
        meta mark set 0
    }}

    chain dns {{
        type nat hook prerouting priority -110
        iifgroup {guests} ip daddr {gateway} meta l4proto {{ tcp, udp }} th dport 53 dnat ip to {gateway}:{dns_port}
    }}

    chain input {{
        type filter hook input priority -10
        iifgroup {guests} goto to_node
        iifname "{TUN_NAME}" goto to_node
    }}
    chain to_node {{
        # An ICMP error about the node's own connections could shrink their path MTU.
        ct state related ip daddr != {{ {gateway}, {address} }} drop
        ct state established,related accept
        ct state != new drop
        fib daddr type != local drop
        ct status dnat ip daddr {gateway} meta l4proto {{ tcp, udp }} th dport {dns_port} accept
        ip daddr != @blocked {to_nfs} accept
        iifgroup {INTERNAL_GROUP} goto refuse
        iifname "{TUN_NAME}" ip saddr @nodes ip daddr {address} accept
        ip daddr @blocked goto refuse
        meta l4proto . th dport @ports accept
        ip daddr . meta l4proto . th dport @bound_ports accept
        goto refuse
    }}

    chain forward {{
        type filter hook forward priority -10
        iifgroup {guests} oifgroup {guests} meta mark {SHORTCUT_MARK} accept
        iifgroup {guests} goto from_guest
        iifname "{TUN_NAME}" oifgroup {guests} accept
        iifname "{TUN_NAME}" drop
        oifgroup {guests} drop
        oifname "{TUN_NAME}" ct state established,related accept
        oifname "{TUN_NAME}" drop
        {guards}
    }}
    chain from_guest {{
        oifname "{TUN_NAME}" accept
        oifgroup {guests} drop
        # What is not tracked would leave without being translated.
        ct state invalid,untracked drop
        ip daddr != @blocked {to_nfs} accept
        iifgroup {INTERNAL_GROUP} goto refuse
        ip daddr @blocked goto refuse
        # A port of this host that something else hands on, as Docker does to a container.
        ct status dnat goto refuse
    }}

    chain refuse {{
        meta l4proto tcp reject with tcp reset
        reject
    }}

    chain outbound {{
        type nat hook postrouting priority 90
        # Servers trust these ports to be root's, so a guest gets one only if it had one.
        iifgroup {guests} oifname != "{TUN_NAME}" {to_nfs} th sport < 1024 masquerade to :665-1023
        iifgroup {INTERNAL_GROUP} oifname != "{TUN_NAME}" {to_nfs} masquerade to :32768-60999
        # Never the guest's own source port, which could be one that the node listens on.
        iifgroup {GUEST_GROUP} oifname != "{TUN_NAME}" meta l4proto {{ tcp, udp }} masquerade to :32768-60999 fully-random
        iifgroup {GUEST_GROUP} oifname != "{TUN_NAME}" masquerade
    }}
}}
table arp ignite {{
    chain input {{
        type filter hook input priority 0
        iifgroup != {guests} accept
        arp daddr ip != {gateway} drop
        # The kernel answers a nameless asker without remembering it, whatever arp_ignore and
        # arp_filter say. So a guest cannot fill the host's neighbour table with made-up senders.
        arp saddr ip set 0.0.0.0
    }}
}}
"#
    )
}

fn elements(mut all: Vec<String>) -> String {
    all.sort();
    all.dedup();
    if all.is_empty() { String::new() } else { format!("elements = {{ {} }};", all.join(", ")) }
}
