//! What the two ways of sending share: the count of progress, the companion, and the last step.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ignite_proto::teleport::{Finish, Stage, step};

use super::{Observer, Options, Progress, Report, Source};
use crate::Error;
use crate::gate::Gate;
use crate::meter::Meter;
use crate::wire::Link;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// How much of the companion is sent at a time while it may still be growing.
const CHUNKS_PER_TURN: usize = 256;

pub(super) struct Transfer {
    pub source: Source,
    pub options: Options,
    pub meter: Meter,
    pub observer: Arc<dyn Observer>,
    pub started: Instant,
    tally: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    round: u32,
    bytes_left: u64,
    throttle_percent: u32,
    /// The round and time of the last report.
    reported: Option<(u32, Instant)>,
}

impl Transfer {
    pub fn new(source: Source, options: Options, observer: Arc<dyn Observer>) -> Self {
        let (meter, started) = (Meter::new(options.max_bandwidth), Instant::now());
        Self { source, options, meter, observer, started, tally: Mutex::default() }
    }

    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn bytes_per_second(&self) -> f64 {
        self.meter.bytes() as f64 / self.started.elapsed().as_secs_f64()
    }

    pub fn set_progress(&self, round: u32, bytes_left: u64, throttle_percent: u32) {
        let mut tally = self.tally();
        (tally.round, tally.bytes_left) = (round, bytes_left);
        tally.throttle_percent = tally.throttle_percent.max(throttle_percent);
        self.report(&mut tally);
    }

    pub fn has_covered(&self, bytes: u64) {
        let mut tally = self.tally();
        tally.bytes_left = tally.bytes_left.saturating_sub(bytes);
        self.report(&mut tally);
    }

    fn report(&self, tally: &mut Tally) {
        let Tally { round, bytes_left, throttle_percent, reported } = *tally;
        if reported.is_some_and(|(last, at)| last == round && at.elapsed() < PROGRESS_INTERVAL) {
            return;
        }
        tally.reported = Some((round, Instant::now()));
        self.observer.progress(Progress {
            round,
            bytes_sent: self.meter.bytes(),
            bytes_left,
            bytes_per_second: self.bytes_per_second() as u64,
            throttle_percent,
        });
    }

    /// Sends some of the companion, and says whether that was all of it for now.
    pub async fn send_companion(&self, link: &mut Link) -> Result<bool, Error> {
        for _ in 0..CHUNKS_PER_TURN {
            let chunk = self.source.next_chunk().await?;
            if chunk.is_empty() {
                return Ok(true);
            }
            link.send_step(step::Kind::Companion(chunk.into()), &self.meter).await?;
        }
        Ok(false)
    }

    /// The last step, once the guest is paused and its companion frozen. It reports no progress,
    /// since telling a client would take a core from the blackout.
    pub async fn finish(
        &self,
        link: &mut Link,
        state: Vec<u8>,
        rounds: u32,
        paused_at: Instant,
    ) -> Result<Report, Error> {
        while !self.send_companion(link).await? {}
        let verify = self.options.verify;
        let finish = Finish { state: state.into(), verify };
        link.send_step(step::Kind::Finish(finish), &self.meter).await?;
        let mut ours = Vec::new();
        if verify {
            let contents = self.source.contents.clone();
            ours = Gate::unordered().run(move || contents.fingerprints()).await??;
        }
        let theirs =
            link.expect(Stage::Holding, "the target to restore the VM").await?.fingerprints;
        match (0..ours.len()).find(|at| ours.get(*at) != theirs.get(*at)) {
            Some(0) => return Err(Error::Differs("RAM".into())),
            Some(disk) => return Err(Error::Differs(format!("writable disk {disk}"))),
            None => {}
        }
        let (bytes, throttle_percent) = (self.meter.bytes(), self.tally().throttle_percent);
        Ok(Report { rounds, bytes, throttle_percent, paused_at, held_at: Instant::now() })
    }
}
