//! The VM suite on the `kvm` engine. The test runner sends it to the lab where the host's KVM cannot
//! run Linux.

pub mod harness;
mod processors;
mod vms;

const ENGINE: &str = "kvm";
