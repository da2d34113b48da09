//! The source's side of a teleport.

mod paged;
mod source;
mod streamed;

use std::time::{Duration, Instant};

use ignite_proto::teleport::{Stage, step};
use tokio_util::sync::CancellationToken;

pub use self::source::Source;
use crate::meter::{Meter, SLICE};
use crate::wire::{self, Link};
use crate::{Contents, Error};

/// A slice a second. Anything slower would look like a stall.
const MIN_BANDWIDTH: u64 = SLICE as u64;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// How much of the companion is sent at a time while it may still be growing.
const CHUNKS_PER_TURN: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The pause to aim for. A guest that dirties faster than the link carries gets a longer one.
    pub max_blackout: Duration,
    /// In bytes a second.
    pub max_bandwidth: Option<u64>,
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
}

#[derive(Clone, Copy, Debug)]
pub struct Report {
    /// Including the last, for which the guest was paused.
    pub rounds: u32,
    pub bytes: u64,
    pub paused_at: Instant,
}

/// A connection to a target that has accepted an offer. Dropping it hangs up.
pub struct Sender {
    link: Link,
}

impl Sender {
    pub(crate) fn new(link: Link) -> Self {
        Self { link }
    }

    /// Copies the VM. On `Ok` the guest is paused, and the target holds all of it, restored and
    /// synced. On `Err`, or soon after this future is dropped, the guest runs here as before.
    pub async fn send(
        &mut self,
        vm: Source,
        options: Options,
        progress: impl Fn(Progress) + Send + Sync,
        cancel: CancellationToken,
    ) -> Result<Report, Error> {
        let mut if_dropped = ResumeOnDrop(Some(vm.clone()));
        let connection = self.link.connection.clone();
        let result = tokio::select! {
            biased;
            () = cancel.cancelled() => Err(Error::Cancelled),
            result = self.transfer(&vm, options, &progress) => result,
            error = connection.closed() => Err(wire::closed(error)),
        };
        if let Err(error) = &result {
            self.link.abandon(&error.to_string());
            vm.resume_or_log().await;
        }
        if_dropped.0 = None;
        result
    }

    /// Waits for the target to say that the guest runs there.
    pub async fn resumed(&mut self) -> Result<(), Error> {
        self.link.expect(Stage::Resumed, "the target to run the VM").await
    }

    async fn transfer(
        &mut self,
        source: &Source,
        options: Options,
        progress: &(dyn Fn(Progress) + Send + Sync),
    ) -> Result<Report, Error> {
        if options.max_bandwidth.is_some_and(|rate| rate < MIN_BANDWIDTH) {
            let least = MIN_BANDWIDTH >> 10;
            return Err(Error::Config(format!("a teleport needs at least {least} KiB a second")));
        }
        let mut transfer = Transfer {
            link: &mut self.link,
            source,
            max_blackout: options.max_blackout,
            meter: &Meter::new(options.max_bandwidth),
            progress,
            started: Instant::now(),
            reported: None,
        };
        match &source.contents {
            Contents::Paged(vm) => paged::send(&mut transfer, vm).await,
            Contents::Streamed(vm) => streamed::send(&mut transfer, vm).await,
        }
    }
}

struct ResumeOnDrop(Option<Source>);

impl Drop for ResumeOnDrop {
    fn drop(&mut self) {
        if let (Some(vm), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move { vm.resume_or_log().await });
        }
    }
}

/// What the two ways of sending share.
struct Transfer<'a> {
    link: &'a mut Link,
    source: &'a Source,
    max_blackout: Duration,
    meter: &'a Meter,
    progress: &'a (dyn Fn(Progress) + Send + Sync),
    started: Instant,
    /// The round and time of the last report of progress.
    reported: Option<(u32, Instant)>,
}

impl Transfer<'_> {
    async fn send(&mut self, step: step::Kind) -> Result<(), Error> {
        self.link.send_step(step, self.meter).await
    }

    /// Sends some of the companion, and says whether that was all of it for now.
    async fn send_companion(&mut self) -> Result<bool, Error> {
        for _ in 0..CHUNKS_PER_TURN {
            let chunk = self.source.next_chunk().await?;
            if chunk.is_empty() {
                return Ok(true);
            }
            self.send(step::Kind::Companion(chunk.into())).await?;
        }
        Ok(false)
    }

    /// The last step of both ways, once the guest is paused and its companion frozen.
    async fn finish(
        &mut self,
        state: Vec<u8>,
        rounds: u32,
        paused_at: Instant,
    ) -> Result<Report, Error> {
        while !self.send_companion().await? {}
        let finish = ignite_proto::teleport::Finish { state: state.into() };
        self.send(step::Kind::Finish(finish)).await?;
        self.link.expect(Stage::Holding, "the target to restore the VM").await?;
        self.reported = None;
        self.report(rounds, 0);
        Ok(Report { rounds, bytes: self.meter.bytes(), paused_at })
    }

    fn report(&mut self, round: u32, bytes_left: u64) {
        let now = Instant::now();
        if self.reported.is_some_and(|(last, at)| last == round && now - at < PROGRESS_INTERVAL) {
            return;
        }
        self.reported = Some((round, now));
        let bytes_sent = self.meter.bytes();
        let bytes_per_second = (bytes_sent as f64 / (now - self.started).as_secs_f64()) as u64;
        (self.progress)(Progress { round, bytes_sent, bytes_left, bytes_per_second });
    }
}
