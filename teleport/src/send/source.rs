//! The VM that is leaving, and how to undo whatever a teleport did to it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use ignite_vmm::Pausable;

use super::throttle::Throttle;
use crate::gate::Gate;
use crate::wire::MAX_COMPANION_CHUNK;
use crate::{Companion, Contents, Error};

#[derive(Clone)]
pub struct Source {
    guest: Arc<dyn Pausable>,
    pub(super) contents: Contents,
    companion: Arc<dyn Companion>,
    frozen: Arc<AtomicBool>,
    throttle: Arc<Throttle>,
    pub(super) gate: Gate,
}

impl Source {
    pub fn new(
        guest: Arc<dyn Pausable>,
        contents: impl Into<Contents>,
        companion: Arc<dyn Companion>,
    ) -> Self {
        let (frozen, throttle, gate) = Default::default();
        Self { guest, contents: contents.into(), companion, frozen, throttle, gate }
    }

    /// Runs the guest here again, as if no teleport had begun. The caller must know that the
    /// target will never run its copy. Idempotent.
    pub async fn resume(&self) -> Result<(), Error> {
        let this = self.clone();
        let undo = move || {
            this.throttle.lift();
            // Each step is tried even if the one before it failed.
            let (result, cleared) = match &this.contents {
                Contents::Paged(vm) => (this.guest.resume(), vm.stop_tracking()),
                Contents::Streamed(vm) => {
                    let cleared = vm.abort_departure();
                    (this.guest.resume(), cleared)
                }
            };
            // No reason to end a guest that runs. The next attempt's undoing tries again.
            if let Err(error) = cleared {
                tracing::warn!("cannot clear up after a teleport: {error}");
            }
            if this.frozen.swap(false, Ordering::Relaxed) {
                this.companion.thaw();
            }
            result
        };
        self.gate.run(undo).await?.map_err(Error::from)
    }

    /// For when another error is already on its way to the caller.
    pub(super) async fn resume_or_log(&self) {
        if let Err(error) = self.resume().await {
            tracing::error!(%error, "cannot resume the VM after a failed teleport");
        }
    }

    /// Holds the guest back for this share of its time, until it is paused or resumed.
    pub(super) async fn throttle(&self, percent: u32) -> Result<(), Error> {
        let this = self.clone();
        let set = self.gate.run(move || this.throttle.set(&this.guest, percent));
        set.await?.map_err(|error| Error::Vm(error.into()))
    }

    /// Freezes the companion, pauses the guest, and goes straight on to `then`, which saves the
    /// blackout a trip between threads. Returns when the pause began.
    pub(super) async fn pause<T: Send + 'static>(
        &self,
        then: impl FnOnce() -> Result<T, ignite_vmm::Error> + Send + 'static,
    ) -> Result<(Instant, T), Error> {
        let this = self.clone();
        let pause = move || {
            if !this.frozen.swap(true, Ordering::Relaxed) {
                this.companion.freeze();
            }
            let paused_at = this.throttle.lift().unwrap_or_else(Instant::now);
            this.guest.pause()?;
            then().map(|done| (paused_at, done))
        };
        self.gate.run(pause).await?.map_err(Error::from)
    }

    pub(super) async fn next_chunk(&self) -> Result<Vec<u8>, Error> {
        let companion = Arc::clone(&self.companion);
        let chunk = self.gate.run(move || companion.next_chunk()).await?;
        match chunk.map_err(Error::Companion)? {
            chunk if chunk.len() <= MAX_COMPANION_CHUNK => Ok(chunk),
            _ => Err(Error::Companion(io::Error::other("a piece of it is larger than 1 MiB"))),
        }
    }
}
