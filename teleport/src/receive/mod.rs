//! The target's side of a teleport. Nothing that the source sends is used unchecked.

mod paged;
mod streamed;

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use ignite_proto::teleport::{Reply, Stage, step};
use rustls::pki_types::CertificateDer;
use tokio::sync::Mutex;
use tokio_util::task::AbortOnDropHandle;

use crate::gate::Gate;
use crate::helpers::Invitation;
use crate::wire::{Link, MAX_COMPANION_CHUNK};
use crate::{CompanionSink, Contents, Endpoint, Error, Offer};

/// An empty, paused VM that is ready to be filled.
pub struct Target {
    contents: Contents,
    companion: Arc<dyn CompanionSink>,
    gate: Gate,
}

impl Target {
    pub fn new(contents: impl Into<Contents>, companion: Arc<dyn CompanionSink>) -> Self {
        Self { contents: contents.into(), companion, gate: Gate::default() }
    }

    async fn append(&self, chunk: Bytes) -> Result<(), Error> {
        if chunk.len() > MAX_COMPANION_CHUNK {
            return Err(Error::Protocol("it sent more than 1 MiB of the log at once".into()));
        }
        let companion = Arc::clone(&self.companion);
        self.gate.run(move || companion.append(&chunk)).await?.map_err(Error::Companion)
    }
}

/// A connection from a source that has made an offer. Dropping it hangs up.
pub struct Receiver {
    link: Arc<Mutex<Link>>,
    certificate: CertificateDer<'static>,
    offer: Offer,
    endpoint: Endpoint,
    /// When the source was told that everything is here.
    held_at: Option<Instant>,
}

impl Receiver {
    pub(crate) fn new(
        link: Link,
        certificate: CertificateDer<'static>,
        offer: Offer,
        endpoint: Endpoint,
    ) -> Self {
        Self { link: Arc::new(Mutex::new(link)), certificate, offer, endpoint, held_at: None }
    }

    /// The source has proved that it holds this certificate's key.
    pub fn peer_certificate(&self) -> &CertificateDer<'static> {
        &self.certificate
    }

    pub fn offer(&self) -> &Offer {
        &self.offer
    }

    /// Tells the source why not, and hangs up.
    pub async fn refuse(&mut self, reason: impl AsRef<str>) {
        self.link.lock().await.conclude(Stage::Refused, reason.as_ref()).await;
    }

    /// Accepts the offer, and returns once the whole VM is here, restored, synced and paused.
    /// After an error the VM is of no use, and the source has been told the cause.
    pub async fn receive(&mut self, vm: Target) -> Result<(), Error> {
        let invitation = self.endpoint.helpers.invite(self.certificate.clone())?;
        let (link, helpers) = (self.link.clone(), self.endpoint.connections - 1);
        let task = self.endpoint.runtime.spawn(async move {
            let mut link = link.lock().await;
            let result = fill(&mut link, &vm, (invitation, helpers)).await;
            if let Err(error) = &result {
                link.conclude(Stage::Failed, &error.to_string()).await;
                // The caller will now remove the VM, so no call on it may still be under way.
                vm.gate.run(|| ()).await?;
            }
            result
        });
        let held_at = AbortOnDropHandle::new(task).await.map_err(|error| Error::Vm(error.into()));
        self.held_at = Some(held_at??);
        Ok(())
    }

    /// Tells the source since when the guest runs here, if it is still listening, and hangs up.
    pub async fn report_resumed(&mut self, resumed_at: Instant) {
        let held = self.held_at.map(|held_at| resumed_at.saturating_duration_since(held_at));
        let held_micros = held.map_or(u64::MAX, |held| held.as_micros() as u64);
        let details = Reply { held_micros, ..Reply::default() };
        self.link.lock().await.conclude_with(Stage::Resumed, details).await;
    }
}

/// Returns when the source was told that everything is here.
async fn fill(
    link: &mut Link,
    target: &Target,
    helpers: (Invitation, usize),
) -> Result<Instant, Error> {
    link.reply(Stage::Accepted).await?;
    let fingerprints = match (link.next_step().await?, &target.contents) {
        (step::Kind::BeginPaged(begin), Contents::Paged(vm)) => {
            paged::receive(link, target, vm, begin, helpers).await?
        }
        (step::Kind::BeginStreamed(begin), Contents::Streamed(vm)) => {
            streamed::receive(link, target, vm, begin).await?
        }
        (step::Kind::BeginPaged(_) | step::Kind::BeginStreamed(_), _) => {
            return Err(Error::Config("a VM can only move to a node with its engine".into()));
        }
        _ => return Err(out_of_turn()),
    };
    let held_at = Instant::now();
    link.reply_with(Stage::Holding, Reply { fingerprints, ..Reply::default() }).await?;
    Ok(held_at)
}

fn out_of_turn() -> Error {
    Error::Protocol("it sent a message out of turn".into())
}
