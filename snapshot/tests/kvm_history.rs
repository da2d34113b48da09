//! Histories of Linux guests on the kvm engine.

#[allow(dead_code, reason = "shared with the engines' own tests")]
#[path = "../../vmm/tests/machine/guest.rs"]
mod guest;
#[path = "history/linux.rs"]
mod linux;

fn engine() -> impl ignite_vmm::Engine {
    ignite_vmm::KvmEngine::new().unwrap()
}
