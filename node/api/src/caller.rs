//! Who is calling, which says whose rights a host's path is mounted with.

use std::io;
use std::os::fd::AsRawFd;

use ignite_node_common::error::Result;
use ignite_proto::api::{Grant, VmSpec};
use ignite_proto::files::User;
use ignite_swarm::{bind, format_node_id};
use tokio::net::UnixStream;
use tonic::Request;

use crate::Member;

/// A user with more is taken to have only the first of its own.
const MAX_GROUPS: usize = 1024;

/// At the other end of a connection to the local socket, as the kernel knows it.
#[derive(Clone)]
pub struct LocalUser(Option<User>);

impl LocalUser {
    pub fn of(socket: &UnixStream) -> Self {
        let groups = groups_of(socket).unwrap_or_default();
        Self(socket.peer_cred().ok().map(|it| User { uid: it.uid(), gid: it.gid(), groups }))
    }
}

fn groups_of(socket: &UnixStream) -> io::Result<Vec<u32>> {
    let mut groups = vec![0; MAX_GROUPS];
    let (fd, mut bytes) = (socket.as_raw_fd(), size_of_val(&groups[..]) as libc::socklen_t);
    // SAFETY: the call writes at most `bytes` to `groups`, which is that large, and then sets `bytes`.
    if unsafe {
        libc::getsockopt(
            fd,
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            groups.as_mut_ptr().cast(),
            &mut bytes,
        )
    } != 0
    {
        return Err(io::Error::last_os_error());
    }
    groups.truncate(bytes as usize / size_of::<u32>());
    Ok(groups)
}

pub struct Caller(Option<User>);

impl Caller {
    pub fn of<T>(request: &Request<T>) -> Self {
        Self(request.extensions().get::<LocalUser>().and_then(|user| user.0.clone()))
    }

    /// Gives this caller's grant to the binds that it asks for, and refuses one on this node that
    /// could not be mounted. Those that come back as they are in `old` keep theirs.
    pub async fn grant(
        &self,
        member: &Member,
        asked: &mut VmSpec,
        old: Option<&VmSpec>,
    ) -> Result<()> {
        let (node, uid) =
            (format_node_id(member.cluster.node_id), self.0.as_ref().map(|it| it.uid));
        // Root's groups make no difference, and so must not seem to change a service.
        let User { gid, groups, .. } = self.0.clone().filter(|it| it.uid != 0).unwrap_or_default();
        let grant = Grant { node, uid, gid, groups, ..Grant::default() };
        let granted = bind::grant(asked, old, |mount| member.host_paths.seal(mount, &grant));
        if !granted.is_empty() {
            member.cluster.require_level(2, "a host's path").await?;
            ignite_swarm::spec::resolve_machine(asked)?;
        }
        for mount in granted.iter().filter(|it| it.bind.iter().any(|bind| bind.on_client_node)) {
            member.host_paths.check(&member.cluster.state(), mount, &asked.mounts).await?;
        }
        Ok(())
    }
}
