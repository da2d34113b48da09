//! Real moves of real guests, the same for both engines.

mod guest;

use std::sync::Arc;
use std::time::Duration;

use ignite_teleport::{Error, Options, Progress, Source, Target};
use tokio_util::sync::CancellationToken;

pub use self::guest::Host;
use self::guest::Vm;
use crate::common::{Log, Nodes, OPTIONS, Outcome};

pub struct Attempt {
    pub outcome: Outcome,
    pub source: Source,
    logs: (Arc<Log>, Arc<Log>),
}

pub async fn attempt(
    (from, to): (&Vm, &Vm),
    options: Options,
    meddle: impl Fn(Progress, &CancellationToken) + Send + Sync + 'static,
) -> Attempt {
    let logs = <(Arc<Log>, Arc<Log>)>::default();
    let source = Source::new(from.machine.clone(), from.machine.mobility(), logs.0.clone());
    let target = Target::new(to.machine.mobility(), logs.1.clone());
    let cancel = CancellationToken::new();
    let trigger = cancel.clone();
    let progress = move |progress| meddle(progress, &trigger);
    let vms = (source.clone(), target);
    let outcome = Nodes::new().teleport(vms, options, progress, cancel.clone()).await;
    Attempt { outcome, source, logs }
}

/// Leaves both copies paused.
async fn copy(host: &Host, from: &Vm, options: Options) -> (Vm, Source) {
    let to = host.prepare(|_| {});
    let Attempt { outcome, source, logs } = attempt((from, &to), options, |_, _| {}).await;
    let report = outcome.complete().await;
    assert!(report.bytes < 1 << 30, "the empty part of the disk was sent");
    to.assert_disk_is_copy_of(from);
    assert!(logs.0.is_frozen());
    assert_eq!(logs.0.chunks(), logs.1.chunks());
    (to, source)
}

pub async fn there_and_back(host: Host) {
    let mut vm = host.boot();
    let mut turns = vm.await_work_beyond(0);
    // No link is fast enough for the way back, so the guest is throttled, and it ends all the same.
    for max_blackout in [OPTIONS.max_blackout, Duration::ZERO] {
        (vm, _) = copy(&host, &vm, Options { max_blackout, ..OPTIONS }).await;
        vm.machine.resume().unwrap();
        turns = vm.await_work_beyond(turns);
    }
}

pub async fn no_write_is_missed(mut host: Host) {
    let mut vm = host.boot_probe();
    // Slow enough that the guest rewrites pages after they were sent.
    let slowly = Options { max_bandwidth: Some(16 << 20), ..OPTIONS };
    for _ in 0..3 {
        vm.await_console("probe: pass", 3);
        let to = host.prepare(|_| {});
        attempt((&vm, &to), slowly, |_, _| {}).await.outcome.complete().await;
        vm = to;
        vm.machine.resume().unwrap();
    }
    vm.await_console("probe: pass", 10);
}

pub async fn failed_attempts_cost_nothing(host: Host) {
    let vm = host.boot();
    let mut turns = vm.await_work_beyond(0);
    let mut failed = |Attempt { outcome, logs, .. }| {
        assert!(outcome.received.is_err());
        assert!(!logs.0.is_frozen());
        turns = vm.await_work_beyond(turns);
        outcome.sent.unwrap_err()
    };
    // Slow enough for progress to be reported many times before the end.
    let slowly = Options { max_bandwidth: Some(2 << 20), ..OPTIONS };

    let too_big = host.prepare(|config| config.memory_mib *= 2);
    let error = failed(attempt((&vm, &too_big), OPTIONS, |_, _| {}).await);
    assert!(matches!(&error, Error::Peer(cause) if cause.contains("prepared")), "{error}");

    // While the disk is being copied, and then the memory.
    for after in [100 << 10, 2 << 20] {
        let cancel_midway = move |progress: Progress, cancel: &CancellationToken| {
            if progress.bytes_sent > after {
                cancel.cancel();
            }
        };
        let error = failed(attempt((&vm, &host.prepare(|_| {})), slowly, cancel_midway).await);
        assert!(matches!(error, Error::Cancelled), "{error}");
    }

    let doomed = host.prepare(|_| {});
    let machine = doomed.machine.clone();
    let destroy_midway = move |progress: Progress, _: &CancellationToken| {
        if progress.bytes_sent > 100 << 10 {
            machine.destroy();
        }
    };
    let error = failed(attempt((&vm, &doomed), slowly, destroy_midway).await);
    assert!(matches!(&error, Error::Peer(cause) if cause.contains("stopped")), "{error}");

    // The copy succeeds, but the handover is called off.
    let (_, source) = copy(&host, &vm, OPTIONS).await;
    source.resume().await.unwrap();
    turns = vm.await_work_beyond(turns);

    let (moved, _) = copy(&host, &vm, OPTIONS).await;
    moved.machine.resume().unwrap();
    moved.await_work_beyond(turns);
}
