//! The small guests that a witness can hear: Linux, or the probe.

use std::io::Cursor;

use anyhow::Result;
use ignite_client::api::{CreateServiceRequest, VmSpec};

use super::{Engine, Swarm};
use crate::host;
use crate::image::BUSYBOX_IMAGE;
use crate::witness::{FIRST_EXCLUSIVE_TAG, consoles, pings};

pub enum Guests {
    Linux,
    /// With its kernel's id.
    Probe(String),
}

impl Guests {
    /// Gives the swarm what they boot from. The `kvm` engine gets the probe where it cannot run Linux.
    pub async fn load(swarm: &Swarm, wants_probe: bool) -> Result<Self> {
        if wants_probe || swarm.engine == Engine::Kvm && host::kvm() == "software" {
            let uploaded =
                swarm.nodes[0].client.upload_kernel(Cursor::new(ignite_guest::PROBE)).await?;
            return Ok(Self::Probe(uploaded.id));
        }
        swarm.load_busybox().await.map(|()| Self::Linux)
    }

    pub fn name(&self) -> &'static str {
        if matches!(self, Self::Linux) { "linux" } else { "probe" }
    }

    /// Its tag says whether it is exclusive.
    pub fn service(&self, name: &str, replicas: u32, tag: u16) -> CreateServiceRequest {
        let spec = match self {
            Self::Linux => VmSpec {
                image: BUSYBOX_IMAGE.into(),
                command: pings::workload(tag),
                memory_mb: 64,
                disk_mb: 64,
                stop_timeout_seconds: Some(1),
                ..VmSpec::default()
            },
            Self::Probe(kernel) => VmSpec {
                kernel: kernel.clone(),
                no_agent: true,
                command: consoles::workload(tag),
                memory_mb: 32,
                ..VmSpec::default()
            },
        };
        CreateServiceRequest {
            name: name.into(),
            spec: Some(spec),
            replicas: Some(replicas),
            exclusive: tag >= FIRST_EXCLUSIVE_TAG,
            no_pull: true,
            ..Default::default()
        }
    }
}
