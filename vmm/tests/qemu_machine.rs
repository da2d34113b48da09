//! The qemu engine with real guests: what every engine must do.

#[path = "machine/guest.rs"]
mod guest;
#[path = "machine/suite.rs"]
mod suite;

fn engine() -> impl ignite_vmm::Engine {
    ignite_vmm::QemuEngine::new().unwrap()
}
