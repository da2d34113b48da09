//! The tests of `kvm_machine` again, in the lab, on Debian 12's Linux 6.1, whose KVM differs.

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
