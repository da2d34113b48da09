//! Teleports of real guests on the kvm engine.

mod common;
mod real;

use ignite_planted::Bug;
use ignite_teleport::Error;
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

#[tokio::test(flavor = "multi_thread")]
async fn verifying_fails_when_the_writes_of_devices_are_not_marked() {
    let host = Host::new(KvmEngine::new().unwrap(), 1);
    let vm = Bug::UnmarkedDeviceWrites.plant_during(|| host.boot());
    let turns = vm.await_work_beyond(0);
    // The guest must use its disk between the first round and the pause, which is up to chance.
    let mut attempts = 0..20;
    let error = loop {
        attempts.next().expect("no attempt was refused");
        let attempt = real::attempt((&vm, &host.prepare(|_| {})), common::OPTIONS, |_, _| {}).await;
        match attempt.outcome.sent {
            Ok(_) => attempt.source.resume().await.unwrap(),
            Err(error) => break error,
        }
    };
    assert!(matches!(&error, Error::Differs(what) if what == "RAM"), "{error}");
    vm.await_work_beyond(turns);
}
