//! What a guest needs of a processor, and what this host's can give.

use ignite_cpu::Features;
use ignite_proto::vmm::CpuModel;

use crate::{Error, TSC_KHZ};

/// What the guest has been promised. It is kept apart from the vCPUs, which are busy while it runs.
#[derive(Clone)]
pub struct Requirements {
    pub cpu: CpuModel,
    pub tsc_khz: u32,
}

/// What this host can give a guest.
#[derive(Clone)]
pub struct Capacity {
    pub cpu: CpuModel,
    pub tsc_khz: u32,
    pub can_scale_tsc: bool,
    pub xsave_bytes: u32,
}

impl Capacity {
    pub fn check(&self, Requirements { cpu, tsc_khz }: &Requirements) -> Result<(), Error> {
        if let Some(shortfall) = self.cpu.shortfall(cpu) {
            return Err(Error::Restore(format!("this node's processor {shortfall}")));
        }
        if !TSC_KHZ.contains(tsc_khz) {
            return Err(Error::Restore(format!("no processor has its TSC rate, {tsc_khz} kHz")));
        }
        Ok(())
    }
}
