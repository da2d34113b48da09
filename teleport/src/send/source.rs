//! The VM that is leaving, and how to undo whatever a teleport did to it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use crate::gate::Gate;
use crate::wire::MAX_COMPANION_CHUNK;
use crate::{Companion, Contents, Error, Guest};

#[derive(Clone)]
pub struct Source {
    guest: Arc<dyn Guest>,
    pub(super) contents: Contents,
    companion: Arc<dyn Companion>,
    frozen: Arc<AtomicBool>,
    pub(super) gate: Gate,
}

impl Source {
    pub fn new(guest: Arc<dyn Guest>, contents: Contents, companion: Arc<dyn Companion>) -> Self {
        Self { guest, contents, companion, frozen: Arc::default(), gate: Gate::default() }
    }

    /// Runs the guest here again, as if no teleport had begun. The caller must know that the
    /// target will never run its copy. Idempotent.
    pub async fn resume(&self) -> Result<(), Error> {
        let this = self.clone();
        let undo = move || {
            // Each step is tried even if the one before it failed.
            let result = match &this.contents {
                Contents::Paged(vm) => this.guest.resume().and(vm.stop_tracking()),
                Contents::Streamed(vm) => vm.abort_departure().and(this.guest.resume()),
            };
            if this.frozen.swap(false, Ordering::Relaxed) {
                this.companion.thaw();
            }
            result
        };
        self.gate.run(undo).await?.map_err(Error::Vm)
    }

    /// For when another error is already on its way to the caller.
    pub(super) async fn resume_or_log(&self) {
        if let Err(error) = self.resume().await {
            tracing::error!(%error, "cannot resume the VM after a failed teleport");
        }
    }

    /// Freezes the companion and pauses the guest. Returns when the pause began.
    pub(super) async fn pause(&self) -> Result<Instant, Error> {
        let this = self.clone();
        let pause = move || {
            if !this.frozen.swap(true, Ordering::Relaxed) {
                this.companion.freeze();
            }
            let paused_at = Instant::now();
            this.guest.pause().map(|()| paused_at)
        };
        self.gate.run(pause).await?.map_err(Error::Vm)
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
