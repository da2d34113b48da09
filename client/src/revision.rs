//! Keeps a request from a node that would ignore a part of it, and so give a wrong answer.

use std::any::Any;

use ignite_proto::api::*;

use crate::connection::Connection;
use crate::error::{Error, ErrorKind, Result};

pub fn check(connection: &Connection, request: &dyn Any) -> Result<()> {
    match needs(request) {
        Some((revision, doing)) if revision > connection.api_revision => {
            let host = &connection.host;
            let message = format!("the node at {host} is too old to {doing}; upgrade this node");
            Err(Error::new(ErrorKind::NodeTooOld, message))
        }
        _ => Ok(()),
    }
}

/// The `Info.api_revision` that a request needs, and what for. Of several, the newest goes first.
fn needs(request: &dyn Any) -> Option<(u32, &'static str)> {
    macro_rules! need {
        ($revision:literal, $doing:expr, $($kind:ty),+ => |$it:pat_param| $is_used:expr) => {$(
            if request.downcast_ref::<$kind>().is_some_and(|$it| $is_used) {
                return Some(($revision, $doing));
            }
        )+};
    }
    const MOUNT: &str = "mount a host's path, an upload or a volume with options";
    need!(1, MOUNT, CreateVmRequest, CreateServiceRequest, UpdateServiceRequest
        => |it| it.spec.iter().any(mounts_files));
    need!(1, MOUNT, DeployStackRequest
        => |it| it.services.iter().flat_map(|member| &member.spec).any(mounts_files));
    need!(1, MOUNT, RestoreSnapshotRequest, ImportVmRequest
        => |it| it.branch.iter().any(|branch| !branch.mounts.is_empty()));
    need!(1, "store uploaded files", UploadFilesRequest => |_| true);
    const OPTIONS: &str = "give a volume options";
    need!(1, OPTIONS, CreateVolumeRequest => |it| !it.options.is_empty());
    need!(1, OPTIONS, DeployStackRequest
        => |it| it.volumes.iter().any(|volume| !volume.options.is_empty()));
    const CONFINE: &str = "set limits, capabilities, groups, DNS, an address or a tmpfs's options";
    need!(1, CONFINE, CreateVmRequest, CreateServiceRequest, UpdateServiceRequest
        => |it| it.spec.iter().any(is_confined));
    need!(1, CONFINE, DeployStackRequest
        => |it| it.services.iter().flat_map(|member| &member.spec).any(is_confined));
    const FORWARD: &str = "send logs to a log driver";
    need!(1, FORWARD, CreateVmRequest, CreateServiceRequest, UpdateServiceRequest
        => |it| it.spec.iter().any(|spec| spec.logging.is_some()));
    need!(1, FORWARD, DeployStackRequest
        => |it| it.services.iter().flat_map(|member| &member.spec).any(|it| it.logging.is_some()));
    need!(1, "restart a VM by itself", CreateVmRequest => |it| it.restart.is_some());
    need!(1, "build", BuildStart, CommitVmRequest, PruneBuildCacheRequest => |_| true);
    need!(1, "push or sign an image", PushImageRequest, SignImageRequest => |_| true);
    need!(1, "check signatures", SwarmSettings => |it| it.require_signed.is_some()
        || !it.trusted_keys.is_empty() || !it.remove_trusted_keys.is_empty());
    need!(1, "export, import or resize a volume", ExportVolumeRequest, ImportVolumeRequest,
        ResizeVolumeRequest => |_| true);
    need!(1, "back up volumes", BackupSwarmRequest => |it| it.volumes);
    need!(1, "detach a command", ExecStart => |it| it.detach);
    need!(1, "create a VM without starting it", CreateVmRequest => |it| it.no_start);
    need!(1, "measure its disks", GetDiskUsageRequest => |_| true);
    need!(1, "signal a VM", KillVmRequest => |_| true);
    need!(1, "wait for a VM", WaitVmRequest => |_| true);
    need!(1, "rename a VM", RenameVmRequest => |_| true);
    need!(1, "wait for a deploy", WatchDeployRequest => |_| true);
    need!(1, "merge an update", PatchServiceRequest => |_| true);
    need!(1, "list one stack", ListServicesRequest, ListVmsRequest => |it| !it.stack.is_empty());
    need!(1, "list one node's VMs", ListVmsRequest => |it| !it.node.is_empty());
    need!(1, "set a memory ceiling", SwarmSettings => |it| it.memory_ceiling_mb.is_some());
    need!(1, "block addresses", SwarmSettings => |it| it.blocked_addresses.is_some());
    need!(1, "filter", ListClientCertsRequest, ListImagesRequest, ListNetworksRequest,
        ListNodesRequest, ListSecretsRequest, ListServicesRequest, ListStacksRequest,
        ListVmsRequest, ListVolumesRequest, WatchEventsRequest => |it| !it.filters.is_empty());
    need!(1, "pull as asked", CreateServiceRequest, CreateVmRequest, DeployStackRequest,
        UpdateServiceRequest => |it| it.pull.iter().any(is_unusual));
    None
}

fn mounts_files(spec: &VmSpec) -> bool {
    let is_new =
        |it: &Mount| it.bind.is_some() || it.upload.is_some() || !it.volume_options.is_empty();
    spec.mounts.iter().any(is_new)
}

fn is_confined(spec: &VmSpec) -> bool {
    let has_options = spec.mounts.iter().any(|mount| !mount.options.is_empty());
    spec.confinement.is_some() || spec.dns.is_some() || !spec.ip.is_empty() || has_options
}

/// Any node pulls what is missing, by itself and with no credentials.
fn is_unusual(pull: &Pull) -> bool {
    pull.policy != PullPolicy::Missing as i32 || !pull.credentials.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_an_old_node_would_ignore_is_held_back() {
        let list = |filters| ListVolumesRequest { filters, ..Default::default() };
        assert_eq!(needs(&list(Vec::new())), None);
        assert_eq!(needs(&list(vec![Filter::default()])), Some((1, "filter")));
        let run = |policy: PullPolicy| CreateVmRequest {
            pull: Some(Pull { policy: policy.into(), by_caller: true, ..Default::default() }),
            ..Default::default()
        };
        assert_eq!(needs(&run(PullPolicy::Missing)), None);
        assert_eq!(needs(&run(PullPolicy::Never)), Some((1, "pull as asked")));
    }

    #[test]
    fn an_old_node_never_takes_a_bind_for_a_folder_in_memory() {
        let run = |bind| {
            let mounts = vec![Mount { bind, ..Default::default() }];
            CreateVmRequest {
                spec: Some(VmSpec { mounts, ..Default::default() }),
                ..Default::default()
            }
        };
        assert_eq!(needs(&run(None)), None);
        assert!(needs(&run(Some(Bind::default()))).is_some());
    }
}
