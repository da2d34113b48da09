//! Whatever goes wrong, and whenever, the guest carries on at the source.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ignite_teleport::{Error, Options, Progress};
use tokio_util::sync::CancellationToken;

use crate::common::{Nodes, OPTIONS};
use crate::vm::TestVm;
use crate::{relay, teleport};

const SOURCE_CALLS: [&str; 6] =
    ["describe", "start_tracking", "take_dirty", "read", "pause", "save"];
const TARGET_CALLS: [&str; 4] = ["admit", "write", "sync_disks", "restore"];

async fn eventually(holds: impl Fn() -> bool) {
    let wait = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
}

/// Two VMs that run `action` whenever either of them gets the call `when`.
fn vms_that(when: &'static str, action: impl Fn() + Clone + Send + 'static) -> [Arc<TestVm>; 2] {
    [TestVm::running(2), TestVm::empty()].map(|vm| {
        let action = action.clone();
        vm.hook(move |call| {
            if call == when {
                action();
            }
            Ok(())
        });
        vm
    })
}

#[tokio::test]
async fn a_failing_call_is_explained_to_both_sides() {
    for when in SOURCE_CALLS.into_iter().chain(TARGET_CALLS) {
        let (from, to) = (TestVm::running(2), TestVm::empty());
        for vm in [&from, &to] {
            vm.hook(move |call| if call == when { Err("it caught fire".into()) } else { Ok(()) });
        }
        let outcome = teleport(&Nodes::new(), &from, &to, OPTIONS).await;
        for error in [outcome.sent.unwrap_err(), outcome.received.unwrap_err()] {
            assert!(error.to_string().contains("it caught fire"), "{when}: {error}");
        }
        assert!(from.is_undisturbed(), "{when}");
    }
}

#[tokio::test]
async fn cancelling_works_in_every_phase() {
    for when in SOURCE_CALLS.into_iter().chain(TARGET_CALLS) {
        let cancel = CancellationToken::new();
        let trigger = cancel.clone();
        let [from, to] = vms_that(when, move || trigger.cancel());
        let vms = (from.source(), to.target());
        let outcome = Nodes::new().teleport(vms, OPTIONS, |_| {}, cancel).await;
        assert!(matches!(outcome.sent, Err(Error::Cancelled)), "{when}: {:?}", outcome.sent);
        assert!(from.is_undisturbed(), "{when}");
    }
}

#[tokio::test]
async fn the_target_may_shut_down_in_every_phase() {
    for when in SOURCE_CALLS.into_iter().chain(TARGET_CALLS) {
        let nodes = Nodes::new();
        let target = nodes.target.clone();
        let [from, to] = vms_that(when, move || target.close());
        let sent = teleport(&nodes, &from, &to, OPTIONS).await.sent;
        assert!(matches!(sent, Err(Error::Lost(_))), "{when}: {sent:?}");
        assert!(from.is_undisturbed(), "{when}");
    }
}

#[tokio::test]
async fn a_peer_that_falls_silent_is_noticed_in_every_phase() {
    let phases = ["start_tracking", "write", "pause", "restore"].map(|when| async move {
        let (mut nodes, cut) = (Nodes::new(), Arc::new(AtomicBool::new(false)));
        let is_cut = cut.clone();
        relay::interpose(&mut nodes, move || is_cut.load(Ordering::SeqCst)).await;
        let [from, to] = vms_that(when, move || cut.store(true, Ordering::SeqCst));
        let error = teleport(&nodes, &from, &to, OPTIONS).await.sent.unwrap_err();
        assert!(error.to_string().contains("stopped answering"), "{when}: {error}");
        assert!(from.is_undisturbed(), "{when}");
    });
    futures_util::future::join_all(phases).await;
}

#[tokio::test]
async fn a_send_that_is_dropped_during_the_pause_resumes_the_guest() {
    let (nodes, paused) = (Nodes::new(), CancellationToken::new());
    let trigger = paused.clone();
    let [from, to] = vms_that("save", move || trigger.cancel());
    let (release, released) = std::sync::mpsc::channel::<()>();
    to.hook(move |call| {
        if call == "restore" {
            let _ = released.recv();
        }
        Ok(())
    });
    assert!(paused.run_until_cancelled(teleport(&nodes, &from, &to, OPTIONS)).await.is_none());
    drop(release);
    eventually(|| from.is_undisturbed()).await;
}

#[tokio::test]
async fn a_target_of_another_size_is_refused_before_anything_is_copied() {
    let [from, to] = vms_that("start_tracking", || panic!("the copy began"));
    to.state().regions[0].truncate(1 << 20);
    let error = teleport(&Nodes::new(), &from, &to, OPTIONS).await.sent.unwrap_err();
    assert!(matches!(&error, Error::Peer(cause) if cause.contains("RAM: 1048576")), "{error}");
    assert!(from.is_undisturbed());
}

#[tokio::test]
async fn a_target_that_lacks_a_feature_says_so_before_anything_is_copied() {
    let ([from, _], to) =
        (vms_that("start_tracking", || panic!("the copy began")), TestVm::empty());
    to.hook(|_| Err("this processor lacks avx2".into()));
    let error = teleport(&Nodes::new(), &from, &to, OPTIONS).await.sent.unwrap_err();
    assert!(error.to_string().contains("lacks avx2"), "{error}");
}

#[tokio::test]
async fn cancelling_lifts_the_throttle() {
    let (from, cancel) = (TestVm::running(200), CancellationToken::new());
    let trigger = cancel.clone();
    let progress = move |now: Progress| {
        if now.throttle_percent > 0 {
            trigger.cancel();
        }
    };
    let (vms, options) = (
        (from.source(), TestVm::empty().target()),
        Options { max_blackout: Duration::ZERO, ..OPTIONS },
    );
    let outcome = Nodes::new().teleport(vms, options, progress, cancel).await;
    assert!(matches!(outcome.sent, Err(Error::Cancelled)), "{:?}", outcome.sent);
    assert!(from.is_undisturbed());
    // A throttle that was still at work would hold on to the guest.
    eventually(|| Arc::strong_count(&from) == 1).await;
}

#[tokio::test]
async fn a_hung_disk_does_not_hold_up_a_cancel() {
    let ([from, to], cancel) = (vms_that("never", || ()), CancellationToken::new());
    let (_hung, nodes) = (from.disk.lock().await, Nodes::new());
    let moving = nodes.teleport((from.source(), to.target()), OPTIONS, |_| {}, cancel.clone());
    let cancelling = async {
        eventually(|| from.has_read_disk.load(Ordering::SeqCst)).await;
        cancel.cancel();
    };
    assert!(matches!(tokio::join!(moving, cancelling).0.sent, Err(Error::Cancelled)));
    assert!(from.is_undisturbed());
}
