//! Teleports of real guests on the kvm engine.

mod common;
mod real;

use ignite_vmm::KvmEngine;

use self::real::Host;

#[tokio::test(flavor = "multi_thread")]
async fn a_guest_moves_there_and_back() {
    real::there_and_back(Host::new(KvmEngine::new().unwrap(), 1)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_guest_outlives_failed_attempts_and_then_moves() {
    real::failed_attempts_cost_nothing(Host::new(KvmEngine::new().unwrap(), 1)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_write_to_memory_is_missed() {
    real::no_write_is_missed(Host::new(KvmEngine::new().unwrap(), 1)).await;
}
