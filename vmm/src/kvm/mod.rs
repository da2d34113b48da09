//! The kvm engine: a small x86-64 machine inside this process, with a thread for each vCPU and
//! each virtio device.
//!
//! The machine has RAM, KVM's interrupt controllers, a serial port, a reset port and virtio-mmio
//! devices. It has no firmware, PCI, ACPI, PIT or RTC: the guest takes its time from kvmclock.
//!
//! Everything a guest can write is untrusted. What it gets wrong is ignored, answered with an
//! error, or ends its own machine.

mod backing;
mod boot;
mod bus;
mod capacity;
mod confine;
mod cpuid;
mod dirty;
mod gate;
mod layout;
mod machine;
mod mptable;
mod paged;
mod parts;
mod persist;
mod profile;
mod ram;
mod serial;
mod state;
mod vcpu;
mod virtio;
mod vm;

use std::sync::Arc;

use ignite_proto::vmm::CpuModel;
use kvm_ioctls::{Cap, Kvm};

use self::cpuid::Cpuid;
use self::machine::KvmMachine;
use self::parts::Parts;
#[cfg(feature = "fuzz")]
pub use self::virtio::fuzz;
use crate::{Engine, EngineKind, Error, Machine, MachineConfig};

const REQUIRED: [Cap; 10] = [
    Cap::AdjustClock,
    Cap::Debugregs,
    Cap::ImmediateExit,
    Cap::Ioeventfd,
    Cap::Irqchip,
    Cap::MpState,
    Cap::TscDeadlineTimer,
    Cap::UserMemory,
    Cap::VcpuEvents,
    Cap::Xsave,
];

/// Runs machines on `/dev/kvm`. It takes over `SIGURG`, to interrupt their threads, and `SIGSYS`.
pub struct KvmEngine {
    kvm: Kvm,
    cpuid: Cpuid,
    /// The model-specific registers that are part of a vCPU's state.
    msrs: Vec<u32>,
}

impl KvmEngine {
    /// Opens `/dev/kvm`. That does not show that it can run Linux; [`crate::choose_engine`] does.
    pub fn new() -> Result<Self, Error> {
        let kvm = Kvm::new().map_err(|error| {
            let mend = match error.errno() {
                libc::EACCES => " (run as root, or join the group kvm)",
                libc::ENOENT | libc::ENODEV | libc::ENXIO => " (is virtualization enabled?)",
                _ => "",
            };
            Error::host(format!("open /dev/kvm{mend}"))(error)
        })?;
        if let Some(missing) = REQUIRED.into_iter().find(|&cap| !kvm.check_extension(cap)) {
            return Err(Error::Config(format!("this host's KVM lacks {missing:?}")));
        }
        gate::install_kick_handler()?;
        Ok(Self { cpuid: Cpuid::offered_by(&kvm)?, msrs: vcpu::saved_msrs(&kvm)?, kvm })
    }

    /// Starts a machine on `code` instead of a kernel, in 32-bit ring 0.
    pub(crate) fn boot_code(
        &self,
        config: MachineConfig,
        code: &[u8],
    ) -> Result<Arc<dyn Machine>, Error> {
        let parts = Parts::build(self, config)?;
        let entry = boot::load_code(&parts.vm.ram, code)?;
        KvmMachine::start(parts, entry)
    }
}

impl Engine for KvmEngine {
    fn kind(&self) -> EngineKind {
        EngineKind::Kvm
    }

    fn cpu(&self) -> Option<CpuModel> {
        Some(self.cpuid.model())
    }

    fn boot(&self, config: MachineConfig) -> Result<Arc<dyn Machine>, Error> {
        let (kernel, initrd) = (config.kernel.clone(), config.initrd.clone());
        let extra = config.cmdline.clone();
        let parts = Parts::build(self, config)?;
        let cmdline = boot::cmdline(parts.bus.devices.len(), &extra)?;
        let vcpus = parts.vcpus.len() as u8;
        let entry = boot::load(&parts.vm.ram, &kernel, initrd.as_deref(), &cmdline, vcpus)?;
        KvmMachine::start(parts, entry)
    }

    fn prepare(&self, config: MachineConfig) -> Result<Arc<dyn Machine>, Error> {
        KvmMachine::empty(Parts::build(self, config)?)
    }
}
