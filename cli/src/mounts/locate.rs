//! Settles where each host path is: on the client's node, on the VM's own, or uploaded.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use ignite_client::api::{Bind, Mount, Upload, UploadFilesRequest};
use ignite_client::{Client, Host};

use super::pack::{Source, pack};
use crate::output::progress;
use crate::upload;

/// What a command's absolute paths mean.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    /// They are on the node that is called, as for `run` and `up`.
    Client,
    /// They are on each replica's own node, as for `service create` and `stack deploy`.
    Swarm,
}

#[derive(Debug, PartialEq)]
enum Location {
    ClientNode,
    OwnNode,
    Uploaded,
}

fn location(bind: &Bind, read_only: bool, scope: Scope, is_remote: bool) -> Result<Location> {
    let was_relative = bind.on_client_node;
    Ok(match scope {
        Scope::Client if !was_relative => Location::ClientNode,
        Scope::Swarm if !was_relative => Location::OwnNode,
        _ if read_only && (is_remote || scope == Scope::Swarm) => Location::Uploaded,
        _ if is_remote => bail!(
            "{} is on this machine, and a VM cannot write to a remote client's files; mount it \
             read-only to upload it, or use a volume or an absolute path on a node",
            bind.path
        ),
        _ => Location::ClientNode,
    })
}

fn is_remote(client: &Client) -> bool {
    !matches!(client.host(), Some(Host::Socket(_)))
}

pub struct Locator<'a> {
    client: &'a Client,
    scope: Scope,
    is_dry_run: bool,
    /// The ids of the uploads so far, since a stack's services often mount the same paths.
    sent: BTreeMap<Vec<Source>, String>,
}

impl<'a> Locator<'a> {
    pub fn new(client: &'a Client, scope: Scope, is_dry_run: bool) -> Self {
        Self { client, scope, is_dry_run, sent: BTreeMap::new() }
    }

    /// Refuses what [`Self::locate`] would for where a path is, and sends nothing.
    pub fn check(&self, mounts: &[Mount]) -> Result<()> {
        mounts.iter().try_for_each(|mount| self.location(mount).map(drop))
    }

    /// Takes one VM's or service's mounts, whose uploaded paths become one tar.
    pub async fn locate(&mut self, mounts: &mut [Mount]) -> Result<()> {
        let (mut sources, mut uploads) = (Vec::new(), Vec::new());
        for mount in mounts {
            let (Some(location), Some(bind)) = (self.location(mount)?, &mut mount.bind) else {
                continue;
            };
            if location == Location::Uploaded {
                let source = Source { path: bind.path.clone().into(), create: bind.create };
                let index = sources.iter().position(|it| *it == source).unwrap_or(sources.len());
                sources.extend((index == sources.len()).then_some(source));
                uploads.push((mount, index));
            } else {
                bind.on_client_node = location == Location::ClientNode;
            }
        }
        if !sources.is_empty() {
            let id = self.upload(sources).await?;
            for (mount, index) in uploads {
                mount.bind = None;
                mount.upload = Some(Upload { id: id.clone(), path: index.to_string() });
            }
        }
        Ok(())
    }

    fn location(&self, mount: &Mount) -> Result<Option<Location>> {
        let of = |bind| location(bind, mount.read_only, self.scope, is_remote(self.client));
        mount.bind.as_ref().map(of).transpose()
    }

    async fn upload(&mut self, sources: Vec<Source>) -> Result<String> {
        if let Some(id) = self.sent.get(&sources) {
            return Ok(id.clone());
        }
        let packed = sources.clone();
        let tar = tokio::task::spawn_blocking(move || pack(&packed)).await??;
        let bar = progress::transfer("Sending files", Some(tar.metadata()?.len()), false);
        let request = UploadFilesRequest { dry_run: self.is_dry_run, ..Default::default() };
        let call = async |tar| self.client.upload_files(request, tar).await;
        let id = upload::send(tar, "the files to upload", bar, call).await?.id;
        self.sent.insert(sources, id.clone());
        Ok(id)
    }
}

/// A branch is a running guest, so it can be given only another path in place of one that it has.
pub fn locate_for_branch(client: &Client, mounts: &mut [Mount]) -> Result<()> {
    for Mount { bind, target, .. } in mounts {
        let bind = bind.as_mut().with_context(|| {
            format!("{target} must be a host's path: a branch's other mounts are its snapshot's")
        })?;
        ensure!(
            !(bind.on_client_node && is_remote(client)),
            "{} is on this machine, and a remote client can give a branch only an absolute path \
             on the node",
            bind.path
        );
        bind.on_client_node = true;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::Location::*;
    use super::*;

    #[test]
    fn a_path_is_where_its_command_and_its_client_put_it() {
        // An absolute path, a relative one that is read-only, and one that is writable.
        let locations = |scope, is_remote| {
            [(false, true), (true, true), (true, false)].map(|(on_client_node, read_only)| {
                let bind = Bind { on_client_node, ..Bind::default() };
                location(&bind, read_only, scope, is_remote).ok()
            })
        };
        assert_eq!(locations(Scope::Client, false), [ClientNode, ClientNode, ClientNode].map(Some));
        assert_eq!(locations(Scope::Swarm, false), [OwnNode, Uploaded, ClientNode].map(Some));
        assert_eq!(locations(Scope::Client, true), [Some(ClientNode), Some(Uploaded), None]);
        assert_eq!(locations(Scope::Swarm, true), [Some(OwnNode), Some(Uploaded), None]);
    }
}
