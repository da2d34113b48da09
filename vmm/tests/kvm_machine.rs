//! The kvm engine with real guests: what every engine must do, then what only this one does.

#[path = "machine/guest.rs"]
mod guest;
#[path = "machine/kvm.rs"]
mod kvm;
#[path = "machine/paged.rs"]
mod paged;
#[path = "machine/suite.rs"]
mod suite;

fn engine() -> impl ignite_vmm::Engine {
    ignite_vmm::KvmEngine::new().unwrap()
}
