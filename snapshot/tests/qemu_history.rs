//! Histories on the qemu engine.

#[allow(dead_code, reason = "shared with the engines' own tests")]
#[path = "../../vmm/tests/machine/guest.rs"]
mod guest;
#[path = "history/linux.rs"]
mod linux;
#[path = "history/network.rs"]
mod network;
#[path = "history/qemu.rs"]
mod qemu;

fn engine() -> impl ignite_vmm::Engine {
    ignite_vmm::QemuEngine::new().unwrap()
}
