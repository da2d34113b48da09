//! What the agent is told to add to a VM's image before the workload starts.

use std::net::{IpAddr, Ipv4Addr};

use ignite_agent_client::Setup;
use ignite_node_common::error::{Context, Error, Result};
use ignite_node_common::system::random;
use ignite_proto::agent;
use ignite_proto::api::VolumeRoute;
use ignite_proto::store::VmSpec;
use ignite_swarm::volume::options::Export;
use ignite_swarm::volume::{disks_of, is_disk, is_served, uploads_of};

use super::Builder;
use super::disks::SCRATCH_DISK;

impl Builder {
    /// What the agent adds to the image: the one place where a secret's value is opened for a guest.
    pub(crate) async fn setup(&self, spec: &VmSpec, ceiling_mib: u64) -> Result<Setup> {
        let (state, mounts) = (self.cluster.state(), mounts_of(spec).await?);
        let files = spec.files.iter().map(|file| {
            let gone = || Error::conflict(format!("{} has been removed", file.name));
            let data = self.secrets.open(state.secret_value(&file.value).ok_or_else(gone)?)?;
            Ok(agent::File {
                path: file.target.clone(),
                data,
                uid: file.uid,
                gid: file.gid,
                mode: file.mode(),
            })
        });
        Ok(Setup {
            mounts,
            entropy: random::<32>().to_vec().into(),
            files: files.collect::<Result<_>>()?,
            hosts: spec.extra_hosts.clone(),
            sysctls: spec.sysctls.clone(),
            read_only: spec.read_only,
            resolver: state.resolver(spec),
            no_init: spec.init == Some(false),
            limits: Some(agent::Limits {
                memory_bytes: spec.memory_mib.max(ceiling_mib) << 20,
                start_bytes: if ceiling_mib > 0 { spec.memory_mib << 20 } else { 0 },
                cpus: spec.vcpus,
                pids: spec.confinement.as_ref().map_or(0, |it| it.pids_limit),
            }),
        })
    }
}

async fn mounts_of(spec: &VmSpec) -> Result<Vec<agent::Mount>> {
    let (mut disks, mut ports, mut mounts) = (SCRATCH_DISK as u32 + 1.., 1.., Vec::new());
    let first_upload = disks.start + disks_of(spec).count() as u32;
    for mount in &spec.mounts {
        let upload = mount
            .upload
            .as_ref()
            .and_then(|upload| uploads_of(spec).position(|id| *id == upload.id));
        let nfs = match Export::of(&mount.volume_options)
            .filter(|_| mount.route() == VolumeRoute::Nfs)
        {
            Some(export) => Some(
                locate(&export, spec).await.context(format!("cannot mount {}", mount.volume))?,
            ),
            None => None,
        };
        mounts.push(agent::Mount {
            target: mount.target.clone(),
            disk: if is_disk(mount) {
                disks.next()
            } else {
                upload.map(|it| first_upload + it as u32)
            },
            upload: mount.upload.as_ref().map(|upload| upload.path.clone()),
            port: if is_served(mount) { ports.next() } else { None },
            is_volume: mount.route() == VolumeRoute::Served,
            nfs,
            read_only: mount.read_only,
            // A reader cannot fill what others serve.
            no_copy: mount.no_copy || mount.read_only && !is_disk(mount),
            size_bytes: mount.size_mb << 20,
            mode: mount.mode(),
            options: mount.options.clone(),
            in_place: false,
        });
    }
    Ok(mounts)
}

/// As in Docker, the server's name is looked up on the host.
async fn locate(export: &Export<'_>, spec: &VmSpec) -> Result<agent::Nfs> {
    if spec.networks.is_empty() {
        return Err(Error::invalid("a VM with no network cannot reach an NFS server"));
    }
    let found = tokio::net::lookup_host((export.server, 0))
        .await
        .context(format!("cannot find {}", export.server))?;
    let usable = |address: IpAddr| match address {
        IpAddr::V4(address) => Some(address).filter(|it: &Ipv4Addr| !it.is_loopback()),
        IpAddr::V6(_) => None,
    };
    let address = found.into_iter().find_map(|it| usable(it.ip()));
    let address = address.ok_or_else(|| {
        Error::conflict(format!("{} has no IPv4 address that a VM can reach", export.server))
    })?;
    Ok(agent::Nfs {
        device: format!("{address}:{}", export.path),
        options: export.mount_options(address),
    })
}
