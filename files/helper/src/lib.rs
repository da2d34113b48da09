//! The only part of serving a host's path that needs privilege: it opens the path with the rights of
//! whoever asked, and locks itself in with that alone. Only then does it hear from a guest.
//!
//! It has one connection, from a node, which it trusts. The node sends a `Share` behind its length in
//! four bytes, and is answered with one line: empty, or the cause of a refusal. From then on the
//! connection is the server's control socket.

mod confine;
mod hidden;
mod source;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use ignite_files::{Folder, Policy, Server};
use ignite_proto::files::Share;
use prost::Message;

/// Where systemd starts one for each connection, for a node that is not root.
pub const SOCKET: &str = "/run/ignite-files.sock";
/// The word after `ignite` that runs it, with the connection as its standard input.
pub const COMMAND: &str = "serve-files";
const MAX_SHARE_BYTES: u32 = 1 << 20;

/// The node's side. It blocks for as long as the path's filesystem does, or the socket allows.
pub fn ask(mut helper: &UnixStream, share: &Share) -> io::Result<()> {
    let encoded = share.encode_to_vec();
    helper.write_all(&[&(encoded.len() as u32).to_le_bytes()[..], &encoded].concat())?;
    let mut answer = String::new();
    BufReader::new(helper).read_line(&mut answer)?;
    match answer.strip_suffix('\n') {
        Some("") => Ok(()),
        Some(cause) => Err(io::Error::new(io::ErrorKind::PermissionDenied, cause)),
        None => Err(io::Error::other("its helper ended with no answer")),
    }
}

/// The process must have no other thread.
pub fn run(mut node: UnixStream) -> io::Result<()> {
    let mut length = [0; 4];
    node.read_exact(&mut length)?;
    let mut encoded = vec![0; u32::from_le_bytes(length).min(MAX_SHARE_BYTES) as usize];
    node.read_exact(&mut encoded)?;
    let prepared = prepare(&Share::decode(&encoded[..])?);
    let cause = prepared.as_ref().err().map(ToString::to_string).unwrap_or_default();
    writeln!(node, "{}", cause.replace(char::is_control, " "))?;
    prepared.ok().flatten().map_or(Ok(()), |server| server.run(node.into()))
}

fn prepare(share: &Share) -> io::Result<Option<Server>> {
    // In a user namespace that maps only its maker, root is an ordinary user of the host.
    let has_every_user = std::fs::read_to_string("/proc/self/uid_map")?.contains("4294967295");
    let user = share.user.as_ref().filter(|user| user.uid != 0 && has_every_user);
    let policy = if user.is_none() && has_every_user { Policy::Host } else { Policy::User };
    confine::own_mounts()?;
    let hidden = hidden::Hidden::find(share.hidden.as_ref())?;
    let Some(source) = confine::acting_as(user, || source::open(share, &hidden))? else {
        return Ok(None);
    };
    ignite_files::prepare_process();
    let root = confine::lock_in(&source, share.read_only, user, policy)?;
    drop(source);
    let folder = Folder::new(root, "/".into(), policy, share.read_only)?;
    if share.is_trial {
        return Ok(None);
    }
    let server = Server::new(folder)?;
    confine::filter_calls().map(|()| Some(server))
}
