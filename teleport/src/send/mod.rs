//! The source's side of a teleport.

mod paged;
mod pump;
mod source;
mod streamed;
mod throttle;
mod transfer;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use ignite_proto::teleport::Stage;
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

pub use self::source::Source;
use self::transfer::Transfer;
use crate::endpoint::Route;
use crate::meter::SLICE;
use crate::wire::{self, Link};
use crate::{Contents, Error, VmError};

/// A slice a second. Anything slower would look like a stall.
const MIN_BANDWIDTH: u64 = SLICE as u64;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The budget for the pages that are sent during the pause. A guest is throttled to meet it.
    pub max_blackout: Duration,
    /// In bytes a second.
    pub max_bandwidth: Option<u64>,
    /// Compare hashes of the two copies during the pause.
    pub verify: bool,
}

pub trait Observer: Send + Sync {
    /// It must not block.
    fn progress(&self, progress: Progress);

    /// The last chance to fail the move at no cost to the guest. A VM that pauses itself gives none.
    fn before_pause(&self) -> BoxFuture<'_, Result<(), VmError>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// Counted from 1.
    pub round: u32,
    pub bytes_sent: u64,
    /// Of this round, including zero pages that will not need sending.
    pub bytes_left: u64,
    /// The average so far.
    pub bytes_per_second: u64,
    pub throttle_percent: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Report {
    /// Including the last, for which the guest was paused.
    pub rounds: u32,
    pub bytes: u64,
    /// The most that the guest was held back.
    pub throttle_percent: u32,
    pub paused_at: Instant,
    /// When the target was heard to hold everything.
    pub held_at: Instant,
}

/// A connection to a target that has accepted an offer. Dropping it hangs up.
pub struct Sender {
    link: Arc<Mutex<Link>>,
    route: Route,
}

impl Sender {
    pub(crate) fn new(link: Link, route: Route) -> Self {
        Self { link: Arc::new(Mutex::new(link)), route }
    }

    /// Copies the VM. On `Ok` the guest is paused, and the target holds all of it, restored and
    /// synced. On `Err`, or soon after this future is dropped, the guest runs here as before.
    pub async fn send(
        &mut self,
        vm: Source,
        options: Options,
        observer: Arc<dyn Observer>,
        cancel: CancellationToken,
    ) -> Result<Report, Error> {
        let (link, route, cancel) = (self.link.clone(), self.route.clone(), cancel.child_token());
        let _if_dropped = cancel.clone().drop_guard();
        let task = self.route.endpoint.runtime.spawn(async move {
            let mut link = link.lock().await;
            let connection = link.connection.clone();
            let transfer = Arc::new(Transfer::new(vm.clone(), options, observer));
            let result = tokio::select! {
                biased;
                () = cancel.cancelled() => Err(Error::Cancelled),
                result = copy(&transfer, &mut link, &route) => result,
                error = connection.closed() => Err(wire::closed(error)),
            };
            if let Err(error) = &result {
                link.abandon(&error.to_string());
                vm.resume_or_log().await;
            }
            result.map(|report| (report, ResumeOnDrop(Some((vm, route)))))
        });
        let (report, mut unless_heard) = task.await.map_err(|error| Error::Vm(error.into()))??;
        unless_heard.0 = None;
        Ok(report)
    }

    /// Waits for the target to say that the guest runs there. Returns a moment by which it did.
    pub async fn resumed(&mut self, report: &Report) -> Result<Instant, Error> {
        let mut link = self.link.lock().await;
        let reply = link.expect(Stage::Resumed, "the target to run the VM").await?;
        // The target's count began before `held_at`, and its word took time to come: both are late.
        let counted = report.held_at.checked_add(Duration::from_micros(reply.held_micros));
        Ok(counted.into_iter().fold(Instant::now(), Instant::min))
    }
}

async fn copy(transfer: &Arc<Transfer>, link: &mut Link, route: &Route) -> Result<Report, Error> {
    if transfer.options.max_bandwidth.is_some_and(|rate| rate < MIN_BANDWIDTH) {
        let least = MIN_BANDWIDTH >> 10;
        return Err(Error::Config(format!("a teleport needs at least {least} KiB a second")));
    }
    match &transfer.source.contents {
        Contents::Paged(vm) => paged::send(transfer, link, route, vm).await,
        Contents::Streamed(vm) => streamed::send(transfer, link, vm).await,
    }
}

/// For a copy that succeeds just as its caller stops waiting.
struct ResumeOnDrop(Option<(Source, Route)>);

impl Drop for ResumeOnDrop {
    fn drop(&mut self) {
        if let Some((vm, route)) = self.0.take() {
            route.endpoint.runtime.clone().spawn(async move {
                let _threads = route;
                vm.resume_or_log().await;
            });
        }
    }
}
