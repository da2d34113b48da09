//! Teleports of a Linux guest on the qemu engine.

mod common;
mod linux;

use ignite_vmm::QemuEngine;

use self::linux::Host;

#[tokio::test(flavor = "multi_thread")]
async fn a_guest_moves_there_and_back() {
    linux::there_and_back(Host::new(QemuEngine::new().unwrap(), 2)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_guest_outlives_failed_attempts_and_then_moves() {
    linux::failed_attempts_cost_nothing(Host::new(QemuEngine::new().unwrap(), 1)).await;
}
