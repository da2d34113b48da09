//! Histories of the probe on the kvm engine.

#[path = "history/faults.rs"]
mod faults;
#[allow(dead_code, reason = "shared with the engines' own tests")]
#[path = "../../vmm/tests/machine/guest.rs"]
mod guest;
#[path = "history/increments.rs"]
mod increments;
#[path = "history/network.rs"]
mod network;
#[path = "history/probe.rs"]
mod probe;
#[path = "history/sharing.rs"]
mod sharing;

fn engine() -> impl ignite_vmm::Engine {
    ignite_vmm::KvmEngine::new().unwrap()
}
