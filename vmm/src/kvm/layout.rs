//! Where things are in a guest's physical address space. Saved state depends on all of it.

pub use crate::PAGE;

pub const MIB: u64 = 1 << 20;

pub const START_INFO: u64 = 0x6000;
pub const MODULE_LIST: u64 = 0x6040;
pub const MEMORY_MAP: u64 = 0x7000;
pub const CMDLINE: u64 = 0x2_0000;
/// The last KiB of base memory, one of the places where Linux looks. Usable RAM stops here, and
/// resumes at [`KERNEL_START`].
pub const MP_POINTER: u64 = 0x9_fc00;
pub const MP_TABLE: u64 = 0xf_0000;
pub const KERNEL_START: u64 = MIB;

/// RAM beyond this much continues at [`HOLE_END`].
pub const HOLE_START: u64 = 0xc000_0000;
pub const VIRTIO_START: u64 = 0xd000_0000;
pub const VIRTIO_SIZE: u64 = PAGE;
pub const IO_APIC: u32 = 0xfec0_0000;
pub const LOCAL_APIC: u32 = 0xfee0_0000;
/// Three pages that Intel's VT-x needs to run real mode.
pub const KVM_TSS: usize = 0xfffb_d000;
pub const HOLE_END: u64 = 1 << 32;

pub const SERIAL_IRQ: u32 = 4;
pub const IO_APIC_PINS: u8 = 24;

pub fn virtio_address(slot: usize) -> u64 {
    VIRTIO_START + slot as u64 * VIRTIO_SIZE
}

pub fn virtio_irq(slot: usize) -> u32 {
    SERIAL_IRQ + 1 + slot as u32
}
