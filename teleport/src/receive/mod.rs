//! The target's side of a teleport. Nothing that the source sends is used unchecked.

mod paged;
mod streamed;

use std::sync::Arc;

use bytes::Bytes;
use ignite_proto::teleport::{Stage, step};
use rustls::pki_types::CertificateDer;

use crate::gate::Gate;
use crate::wire::{Link, MAX_COMPANION_CHUNK};
use crate::{CompanionSink, Contents, Error, Offer};

/// An empty, paused VM that is ready to be filled.
pub struct Target {
    contents: Contents,
    companion: Arc<dyn CompanionSink>,
    gate: Gate,
}

impl Target {
    pub fn new(contents: Contents, companion: Arc<dyn CompanionSink>) -> Self {
        Self { contents, companion, gate: Gate::default() }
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
    link: Link,
    certificate: CertificateDer<'static>,
    offer: Offer,
}

impl Receiver {
    pub(crate) fn new(link: Link, certificate: CertificateDer<'static>, offer: Offer) -> Self {
        Self { link, certificate, offer }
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
        self.link.conclude(Stage::Refused, reason.as_ref()).await;
    }

    /// Accepts the offer, and returns once the whole VM is here, restored, synced and paused.
    /// After an error the VM is of no use, and the source has been told the cause.
    pub async fn receive(&mut self, vm: Target) -> Result<(), Error> {
        let result = self.fill(&vm).await;
        if let Err(error) = &result {
            self.link.conclude(Stage::Failed, &error.to_string()).await;
            // The caller will now remove the VM, so no call on it may still be under way.
            vm.gate.run(|| ()).await?;
        }
        result
    }

    /// Tells the source that the guest runs here, if it is still listening, and hangs up.
    pub async fn report_resumed(&mut self) {
        self.link.conclude(Stage::Resumed, "").await;
    }

    async fn fill(&mut self, target: &Target) -> Result<(), Error> {
        let link = &mut self.link;
        link.reply(Stage::Accepted).await?;
        match (link.next_step().await?, &target.contents) {
            (step::Kind::BeginPaged(begin), Contents::Paged(vm)) => {
                paged::receive(link, target, vm, begin).await?;
            }
            (step::Kind::BeginStreamed(begin), Contents::Streamed(vm)) => {
                streamed::receive(link, target, vm, begin).await?;
            }
            (step::Kind::BeginPaged(_) | step::Kind::BeginStreamed(_), _) => {
                return Err(Error::Config("a VM can only move to a node with its engine".into()));
            }
            _ => return Err(out_of_turn()),
        }
        link.reply(Stage::Holding).await
    }
}

fn out_of_turn() -> Error {
    Error::Protocol("it sent a message out of turn".into())
}
