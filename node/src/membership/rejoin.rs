//! A member's return after a restart, perhaps on another address.

use std::net::{SocketAddr, TcpListener, UdpSocket};

use ignite_node_cluster::identity;
use ignite_node_common::error::{Context, Error, Result};
use ignite_proto::store::Identity;
use ignite_raft::Raft;

use super::address;
use crate::host::Host;

/// Takes its ports, and records it durably if they are not where it listened last.
pub async fn listen(host: &Host, identity: &mut Identity) -> Result<TcpListener> {
    if identity.has_log && !Raft::exists_in(&host.data.raft()) {
        return Err(Error::conflict(format!(
            "the Raft log in {} is gone, so this node has forgotten its votes and cannot be the \
             same member again; delete {} and join anew",
            host.data.raft().display(),
            host.data.swarm().display()
        )));
    }
    let (before, mut wanted) = (identity.clone(), identity::address(identity)?);
    let last = identity.fallback_address.parse().unwrap_or(wanted);
    let chosen = match &host.config.advertise_addr {
        Some(text) => {
            wanted = address::advertised(text, wanted)?;
            wanted
        }
        None if is_local(wanted) => wanted,
        None if is_local(last) => last,
        None => successor(host, identity, wanted).await?,
    };
    let listener = address::listen(chosen).await?;
    identity.address = wanted.to_string();
    identity.fallback_address = if chosen == wanted { String::new() } else { chosen.to_string() };
    if chosen != last {
        tracing::warn!("this node has moved from {last} to {chosen}");
        identity.moves += 1;
    }
    if *identity != before {
        identity::save(&host.data.identity(), identity)?;
    }
    Ok(listener)
}

fn is_local(address: SocketAddr) -> bool {
    UdpSocket::bind((address.ip(), 0)).is_ok()
}

/// The address from which this host reaches the others, with the old port.
async fn successor(host: &Host, identity: &Identity, old: SocketAddr) -> Result<SocketAddr> {
    let mut others = identity.roster.iter().flat_map(|roster| &roster.members);
    let towards = match &host.config.peer {
        Some(peer) => address::resolve(peer).await?,
        None => others
            .find_map(|member| {
                member.address.parse().ok().filter(|_| member.id != identity.node_id)
            })
            .unwrap_or(old),
    };
    let found =
        address::advertised("", towards).context(format!("{old} is no longer this host's"))?;
    Ok(SocketAddr::new(found.ip(), old.port()))
}
