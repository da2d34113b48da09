//! Starts the helpers that serve this host's paths. The node itself never opens one.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use ignite_files_helper::{COMMAND, SOCKET, ask};
use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_proto::api::{Bind, Grant, Mount};
use ignite_proto::files::Share;
use ignite_swarm::{NodeId, State};
use prost::Message;
use ring::hmac;
use tokio::process::Command;

/// For a path on a filesystem that does not answer.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct HostPaths {
    node: NodeId,
    data_dir: PathBuf,
    allowed: Vec<String>,
    key: hmac::Key,
}

/// What a seal is made of.
fn terms(mount: &Mount, grant: &Grant, read_only: bool) -> Vec<u8> {
    let path =
        PathBuf::from_iter(mount.bind.iter().flat_map(|it| Path::new(&it.path).components()));
    let grant = Some(Grant { seal: Default::default(), ..grant.clone() });
    let bind = Some(Bind { path: path.to_string_lossy().into(), grant, ..Bind::default() });
    Mount { bind, read_only, ..Mount::default() }.encode_to_vec()
}

impl HostPaths {
    /// `secret` is this node's alone, and lasts as long as its id.
    pub fn new(node: NodeId, data_dir: PathBuf, allowed: Vec<String>, secret: &[u8]) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &[b"ignite grants", secret].concat());
        Self { node, data_dir, allowed, key }
    }

    pub fn seal(&self, mount: &Mount, grant: &Grant) -> Grant {
        let seal = hmac::sign(&self.key, &terms(mount, grant, mount.read_only));
        Grant { seal: seal.as_ref().to_vec().into(), ..grant.clone() }
    }

    /// The state is not believed: any node, and so any holder of the join token, can write to it.
    fn check_is_granted(&self, mount: &Mount, share: &Share) -> Result<()> {
        let is_sealed = |grant: &Grant| {
            let holds = |read_only| {
                hmac::verify(&self.key, &terms(mount, grant, read_only), &grant.seal).is_ok()
            };
            holds(mount.read_only) || holds(false)
        };
        let is_granted = match &*share.allowance {
            "" => mount.bind.iter().flat_map(|bind| &bind.grant).any(is_sealed),
            _ => self.allowed.contains(&share.allowance),
        };
        is_granted.then_some(()).ok_or_else(|| Error::conflict("its node has not granted that"))
    }

    /// Fails as [`HostPaths::serve`] would, and makes nothing.
    pub async fn check(&self, state: &State, mount: &Mount, mounts: &[Mount]) -> Result<()> {
        let share = Share { is_trial: true, ..state.share_for(mount, mounts, self.node)? };
        self.start(state, mount, share).await.map(drop)
    }

    /// For one of a VM's `mounts`. Gives the server's control socket, with which that ends.
    pub async fn serve(
        &self,
        state: &State,
        mount: &Mount,
        mounts: &[Mount],
    ) -> Result<UnixStream> {
        self.start(state, mount, state.share_for(mount, mounts, self.node)?).await
    }

    async fn start(&self, state: &State, mount: &Mount, share: Share) -> Result<UnixStream> {
        let doing = format!("cannot mount {:?} of {}", share.path, state.node_name(self.node));
        self.check_is_granted(mount, &share).context(&doing)?;
        let hidden = std::path::absolute(&self.data_dir)?.to_string_lossy().into_owned();
        let helper = launch().context(&doing)?;
        helper.set_read_timeout(Some(TIMEOUT))?;
        let asked = move || match ask(&helper, &Share { hidden, ..share }) {
            Ok(()) => Ok(helper),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Err(Error::conflict("its filesystem does not answer"))
            }
            Err(error) => Err(Error::conflict(error)),
        };
        blocking(asked).await.context(doing)
    }
}

fn launch() -> Result<UnixStream> {
    if !rustix::process::geteuid().is_root() {
        return UnixStream::connect(SOCKET).map_err(|error| {
            Error::conflict(format!(
                "the node is not root, and cannot reach its helper at {SOCKET}: {error}; run \
                 `systemctl enable --now ignite-files.socket`"
            ))
        });
    }
    let (ours, theirs) = UnixStream::pair()?;
    let mut command = Command::new("/proc/self/exe");
    command.arg0("ignite").arg(COMMAND).env_clear().process_group(0);
    // The runtime reaps it.
    command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    Ok(ours)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_holds_only_on_its_node_and_for_what_was_asked() {
        let node = |secret: &[u8]| HostPaths::new(1, PathBuf::new(), vec!["/srv".into()], secret);
        let mount = |path: &str, read_only, grant: Option<Grant>| {
            let bind = Some(Bind { path: path.into(), grant, ..Bind::default() });
            Mount { bind, read_only, ..Mount::default() }
        };
        let alice = Grant { uid: Some(1000), ..Grant::default() };
        let [reads, writes] =
            [true, false].map(|it| node(b"a").seal(&mount("/home//a/", it, None), &alice));
        for (secret, path, read_only, grant, allowance, expected) in [
            (b"a", "/home/a", true, &reads, "", true),
            (b"a", "/home/a", true, &writes, "", true),
            (b"a", "/home/a", false, &reads, "", false),
            (b"b", "/home/a", true, &reads, "", false),
            (b"a", "/home", true, &reads, "", false),
            (b"a", "/home/a", true, &Grant { uid: Some(0), ..reads.clone() }, "", false),
            (b"a", "/srv/x", false, &alice, "/srv", true),
            (b"a", "/home/a", false, &alice, "/home", false),
        ] {
            let share = Share { allowance: allowance.into(), ..Share::default() };
            let verdict =
                node(secret).check_is_granted(&mount(path, read_only, Some(grant.clone())), &share);
            assert_eq!(verdict.is_ok(), expected, "{path} {grant:?}");
        }
    }
}
