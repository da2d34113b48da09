//! Teleports of a VM in memory, over real QUIC on loopback.

mod bad_input;
#[path = "../common/mod.rs"]
mod common;
mod failures;
mod relay;
mod vm;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ignite_teleport::{Error, Options, Tuning};
use tokio_util::sync::CancellationToken;

use self::common::{Nodes, OPTIONS, Outcome};
use self::vm::{PAGE, TestVm};

async fn teleport(
    nodes: &Nodes,
    from: &Arc<TestVm>,
    to: &Arc<TestVm>,
    options: Options,
) -> Outcome {
    nodes.teleport((from.source(), to.target()), options, |_| {}, CancellationToken::new()).await
}

#[tokio::test]
async fn a_busy_guest_arrives_as_it_was_at_the_pause_with_its_log() {
    let (from, to) = (TestVm::running(2), TestVm::empty());
    let seen = Arc::new(Mutex::new(Vec::new()));
    let record = seen.clone();
    let progress = move |progress| record.lock().unwrap().push(progress);
    let vms = (from.source(), to.target());
    let outcome = Nodes::new().teleport(vms, OPTIONS, progress, CancellationToken::new()).await;
    let report = outcome.complete().await;

    to.assert_copy_of(&from);
    assert!(from.log.is_frozen() && !from.log.chunks().is_empty());
    assert_eq!(to.log.chunks(), from.log.chunks());
    let seen = seen.lock().unwrap();
    assert!(seen.is_sorted_by_key(|progress| (progress.round, progress.bytes_sent)));
    let last = seen.last().unwrap();
    assert!(last.round == report.rounds && last.bytes_sent <= report.bytes, "{last:?}");
}

#[tokio::test]
async fn an_idle_guest_takes_one_round_and_its_zero_pages_are_not_sent() {
    let (from, to) = (TestVm::running(0), TestVm::empty());
    let report = teleport(&Nodes::new(), &from, &to, OPTIONS).await.complete().await;
    to.assert_copy_of(&from);
    let contents = from.state().regions.concat();
    let used = contents.chunks(PAGE).filter(|page| *page != [0; PAGE]).count() * PAGE;
    assert_eq!(report.rounds, 2);
    assert!((used..used + used / 100).contains(&(report.bytes as usize)), "{report:?}");
}

#[tokio::test]
async fn a_guest_that_dirties_faster_than_the_link_is_throttled_until_it_fits() {
    let (from, to) = (TestVm::running(200), TestVm::empty());
    let options = Options { max_blackout: Duration::ZERO, ..OPTIONS };
    let report = teleport(&Nodes::new(), &from, &to, options).await.complete().await;
    to.assert_copy_of(&from);
    assert!(report.throttle_percent >= 50, "{report:?}");
}

#[tokio::test]
async fn a_slow_link_gets_compressed_pages() {
    let (from, to) = (TestVm::compressible(), TestVm::empty());
    let options = Options { max_bandwidth: Some(1 << 20), ..OPTIONS };
    let report = teleport(&Nodes::new(), &from, &to, options).await.complete().await;
    to.assert_copy_of(&from);
    assert!(report.bytes < 100 << 10, "{report:?}");
}

#[tokio::test]
async fn several_connections_share_a_move_with_or_without_offload() {
    for offload in [true, false] {
        let [from, to] = TestVm::large(32 << 20);
        let nodes = Nodes::tuned(Tuning { connections: 3, offload });
        teleport(&nodes, &from, &to, OPTIONS).await.complete().await;
        to.assert_copy_of(&from);
    }
}

#[tokio::test]
async fn verifying_finds_one_wrong_bit_and_the_guest_runs_on() {
    for (region, name) in [(0, "RAM"), (1, "writable disk 1")] {
        let (from, to) = (TestVm::running(0), TestVm::empty());
        // The source skips its zero pages, so this is never overwritten.
        let zero = from.state().regions[region].chunks(PAGE).position(|page| page == [0; PAGE]);
        to.state().regions[region][zero.unwrap() * PAGE + 77] = 1;
        let error = teleport(&Nodes::new(), &from, &to, OPTIONS).await.sent.unwrap_err();
        assert!(matches!(&error, Error::Differs(what) if what == name), "{error}");
        assert!(from.is_undisturbed());
    }
}

#[tokio::test]
async fn a_bandwidth_limit_is_kept_and_an_absurd_one_refused() {
    let (nodes, from, to) = (Nodes::new(), TestVm::running(0), TestVm::empty());
    let limit = |rate| Options { max_bandwidth: Some(rate), ..OPTIONS };
    let error = teleport(&nodes, &from, &to, limit(0)).await.sent.unwrap_err();
    assert!(error.to_string().contains("at least 64 KiB"), "{error}");

    let started = Instant::now();
    let report = teleport(&nodes, &from, &to, limit(2 << 20)).await.complete().await;
    assert!(started.elapsed().as_secs_f64() >= report.bytes as f64 / f64::from(2 << 20));
}

#[tokio::test]
async fn a_refusal_reaches_the_source_short_and_safe_to_print() {
    let nodes = Nodes::new();
    let reason = format!("no room\x1b[2J{}", "é".repeat(5000));
    let refuse = async { nodes.handshake().await.unwrap().refuse(reason).await };
    let (offered, ()) = tokio::join!(nodes.offer(), refuse);
    let Err(Error::Refused(reason)) = offered else { panic!("not refused") };
    assert!(reason.starts_with("no room [2Jé") && reason.len() < 1000, "{reason}");
}

#[tokio::test]
async fn a_handover_that_is_called_off_can_be_tried_again() {
    let (nodes, from) = (Nodes::new(), TestVm::running(2));
    let source = from.source();
    let vms = (source.clone(), TestVm::empty().target());
    nodes.teleport(vms, OPTIONS, |_| {}, CancellationToken::new()).await.sent.unwrap();
    for _ in 0..2 {
        source.resume().await.unwrap();
        assert!(from.is_undisturbed());
    }

    let to = TestVm::empty();
    teleport(&nodes, &from, &to, OPTIONS).await.complete().await;
    to.assert_copy_of(&from);
}

#[tokio::test]
async fn lost_packets_and_a_stalling_reader_lose_nothing() {
    let (mut nodes, [from, to]) = (Nodes::new(), TestVm::large(24 << 20));
    let mut writes = 0;
    to.hook(move |_| {
        writes += 1;
        // Long enough for the whole window to pile up, with its gaps.
        if writes % 4000 == 0 {
            std::thread::sleep(Duration::from_millis(200));
        }
        Ok(())
    });
    let mut count = 0;
    let one_in_fifty = move || {
        count += 1;
        count % 50 == 0
    };
    relay::interpose(&mut nodes, one_in_fifty).await;
    let outcome = teleport(&nodes, &from, &to, OPTIONS).await;
    outcome.complete().await;
    to.assert_copy_of(&from);
}
