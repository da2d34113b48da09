//! The KVM VM: its RAM, its interrupt lines and its dirty log.

use std::io;
use std::sync::{Arc, Mutex};

use kvm_bindings::{
    KVM_CAP_PMU_CAPABILITY, KVM_MEM_LOG_DIRTY_PAGES, KVM_PMU_CAP_DISABLE, kvm_enable_cap,
    kvm_userspace_memory_region,
};
use kvm_ioctls::{Kvm, VmFd};
use vm_memory::GuestMemoryRegion;

use super::dirty::PageSet;
use super::ram::Ram;
use super::{layout, lock};
use crate::{Error, Extent};

/// Raises one edge on an interrupt line.
pub type Irq = Arc<dyn Fn() -> io::Result<()> + Send + Sync>;

pub struct Vm {
    /// Declared before `ram`, so that it is closed first.
    pub fd: VmFd,
    pub ram: Ram,
    tracking: Mutex<Tracking>,
}

#[derive(Clone, Copy, PartialEq)]
enum Tracking {
    Off,
    /// Nothing has been taken yet.
    Started,
    On,
}

impl Vm {
    pub fn new(kvm: &Kvm, memory_bytes: u64) -> Result<Self, Error> {
        let ram = Ram::new(memory_bytes)?;
        // Any signal to the process, such as a child's exit, can interrupt this call.
        let fd = (0..16)
            .map(|_| kvm.create_vm())
            .find(|created| !matches!(created, Err(error) if error.errno() == libc::EINTR))
            .unwrap_or_else(|| kvm.create_vm())
            .map_err(Error::host("create a KVM VM"))?;
        let vm = Self { fd, ram, tracking: Mutex::new(Tracking::Off) };
        vm.map_ram(0)?;
        // CPUID cannot hide AMD's oldest performance counters. Before Linux 5.18 they stay.
        let args = [KVM_PMU_CAP_DISABLE.into(), 0, 0, 0];
        let no_counters =
            kvm_enable_cap { cap: KVM_CAP_PMU_CAPABILITY, args, ..Default::default() };
        let _ = vm.fd.enable_cap(&no_counters);
        vm.fd.set_tss_address(layout::KVM_TSS).map_err(Error::host("place KVM's TSS"))?;
        vm.fd.create_irq_chip().map_err(Error::host("create the interrupt controllers"))?;
        Ok(vm)
    }

    fn map_ram(&self, flags: u32) -> Result<(), Error> {
        for (slot, (_, bank)) in (0..).zip(self.ram.banks()) {
            let region = kvm_userspace_memory_region {
                slot,
                flags,
                guest_phys_addr: bank.start_addr().0,
                memory_size: bank.len(),
                userspace_addr: bank.as_ptr() as u64,
            };
            // SAFETY: the region is exactly one mapping of `self.ram`, which must outlast every
            // vCPU that can run. Each `Vcpu` keeps this `Vm` alive.
            unsafe { self.fd.set_user_memory_region(region) }
                .map_err(Error::host("give KVM the guest's RAM"))?;
        }
        Ok(())
    }

    /// An irqfd would hand the edge to a kernel worker, and a pause could save the interrupt
    /// controllers before it got there. This returns with the interrupt already latched.
    pub fn irq(self: &Arc<Self>, line: u32) -> Irq {
        let vm = Arc::clone(self);
        Arc::new(move || {
            vm.fd.set_irq_line(line, true)?;
            Ok(vm.fd.set_irq_line(line, false)?)
        })
    }

    pub fn start_tracking(&self) -> Result<(), Error> {
        let mut tracking = lock(&self.tracking);
        self.map_ram(KVM_MEM_LOG_DIRTY_PAGES)?;
        *tracking = Tracking::Started;
        Ok(())
    }

    pub fn stop_tracking(&self) -> Result<(), Error> {
        let mut tracking = lock(&self.tracking);
        *tracking = Tracking::Off;
        self.map_ram(0)
    }

    /// `None` while tracking is off.
    pub fn take_dirty(&self) -> Result<Option<Vec<Extent>>, Error> {
        let mut tracking = lock(&self.tracking);
        let was = *tracking;
        if was == Tracking::Off {
            return Ok(None);
        }
        // If a later step fails, the marks already taken are gone: the next call must start over.
        *tracking = Tracking::Started;
        let mut pages = PageSet::default();
        for (slot, (offset, bank)) in (0..).zip(self.ram.banks()) {
            let log = self.fd.get_dirty_log(slot, bank.size());
            pages.insert_bitmap(offset, &log.map_err(Error::host("read KVM's dirty log"))?);
        }
        self.ram.take_written(&mut pages);
        if was == Tracking::Started {
            self.ram.add_touched(&mut pages);
        }
        *tracking = Tracking::On;
        Ok(Some(pages.into_extents()))
    }
}
