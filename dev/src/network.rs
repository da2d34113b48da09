//! The dev swarm's network: a namespace for each node, joined by a bridge in one more.
//!
//! Every device is made inside one of these namespaces, so the machine's own network never sees
//! any. A namespace lives for as long as its file is mounted.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::thread;

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use rtnetlink::{Handle, LinkBridge, LinkUnspec, LinkVeth, RouteMessageBuilder};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, mount_bind, unmount};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use crate::layout::Node;

const BRIDGE: &str = "switch";
const UPLINK: &str = "eth0";
const PREFIX_LENGTH: u8 = 24;
const NSFS_MAGIC: rustix::fs::FsWord = 0x6e73_6673;

pub async fn create(switch_netns: &Path, nodes: &[Node]) -> Result<()> {
    let switch = new_namespace(switch_netns)?;
    switch
        .link()
        .add(LinkBridge::new(BRIDGE).build())
        .execute()
        .await
        .context("cannot add a bridge")?;
    let bridge = index_of(&switch, BRIDGE).await?;
    for node in nodes {
        let inside = new_namespace(&node.netns())?;
        let plugged = plug(&switch, bridge, &inside, node).await;
        plugged.with_context(|| format!("cannot connect {} to the bridge", node.name()))?;
    }
    Ok(())
}

async fn plug(switch: &Handle, bridge: u32, inside: &Handle, node: &Node) -> Result<()> {
    let netns = File::open(node.netns())?;
    let port = LinkVeth::new(&node.name(), UPLINK).controller(bridge).up();
    switch.link().add(port.build()).execute().await?;
    let uplink = LinkUnspec::new_with_name(UPLINK).setns_by_fd(netns.as_raw_fd());
    switch.link().set(uplink.build()).execute().await?;

    let uplink = index_of(inside, UPLINK).await?;
    inside.address().add(uplink, node.address().into(), PREFIX_LENGTH).execute().await?;
    for name in ["lo", UPLINK] {
        inside.link().set(LinkUnspec::new_with_name(name).up().build()).execute().await?;
    }
    Ok(())
}

/// Makes a device of the bridge's namespace the nodes' way out. Fails if it is not there yet.
pub async fn route_through(
    switch_netns: &Path,
    device: &str,
    router: Ipv4Addr,
    nodes: &[Node],
) -> Result<()> {
    let switch = connect(switch_netns)?;
    let port = LinkUnspec::new_with_name(device).controller(index_of(&switch, BRIDGE).await?).up();
    switch.link().set(port.build()).execute().await?;
    for node in nodes {
        let inside = connect(&node.netns())?;
        let uplink = index_of(&inside, UPLINK).await?;
        let route = RouteMessageBuilder::<Ipv4Addr>::new()
            .gateway(router)
            .output_interface(uplink)
            .onlink();
        inside.route().add(route.build()).replace().execute().await?;
    }
    Ok(())
}

async fn index_of(handle: &Handle, name: &str) -> Result<u32> {
    let link = handle.link().get().match_name(name).execute().try_next().await?;
    Ok(link.with_context(|| format!("the device {name} has gone"))?.header.index)
}

/// Makes a namespace, mounts it at `path`, and returns a netlink connection into it.
fn new_namespace(path: &Path) -> Result<Handle> {
    File::create_new(path).with_context(|| format!("cannot create {}", path.display()))?;
    let made = in_thread(|| {
        // SAFETY: only unsharing the descriptor table is unsound, and this asks for no such thing.
        unsafe { unshare_unsafe(UnshareFlags::NEWNET) }?;
        Ok(mount_bind("/proc/thread-self/ns/net", path)?)
    });
    made.context("cannot make a network namespace, which needs CAP_SYS_ADMIN and CAP_NET_ADMIN")?;
    Ok(connect(path)?)
}

fn connect(netns: &Path) -> io::Result<Handle> {
    let runtime = tokio::runtime::Handle::current();
    within(netns, || {
        let _context = runtime.enter();
        let (connection, handle, _) = rtnetlink::new_connection()?;
        runtime.spawn(connection);
        Ok(handle)
    })
}

/// Sockets that `open` makes stay in this namespace.
pub fn within<T: Send>(netns: &Path, open: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    in_thread(|| {
        move_into_link_name_space(File::open(netns)?.as_fd(), Some(LinkNameSpaceType::Network))?;
        open()
    })
}

/// A namespace belongs to a thread, so a short-lived one enters it.
fn in_thread<T: Send>(work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    let done =
        thread::scope(|scope| thread::Builder::new().spawn_scoped(scope, work).map(|it| it.join()));
    done?.unwrap_or_else(|_| Err(io::Error::other("its thread panicked")))
}

/// False after a reboot, when only the empty file is left.
pub fn is_namespace(path: &Path) -> bool {
    rustix::fs::statfs(path).is_ok_and(|filesystem| filesystem.f_type == NSFS_MAGIC)
}

/// Its devices go with a namespace, once no process is left in it.
pub fn remove_namespace(path: &Path) -> Result<()> {
    let cannot_remove = || format!("cannot remove {}", path.display());
    if is_namespace(path) {
        match unmount(path, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW) {
            Ok(()) | Err(Errno::INVAL) => {}
            Err(error) => return Err(error).with_context(cannot_remove),
        }
    }
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error).with_context(cannot_remove),
        _ => Ok(()),
    }
}
