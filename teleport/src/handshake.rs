//! The opening of a teleport: the source's offer, and the target's reading of it.

use std::net::SocketAddr;
use std::time::Duration;

use ignite_proto::teleport::{self as proto, Stage};
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;

use crate::wire::{self, Link, MAX_SMALL, VERSION};
use crate::{Endpoint, Error, Offer, Receiver, Sender};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);

impl Endpoint {
    /// Returns once the target has accepted, for however long it takes to prepare. Each end gives
    /// the other up after `silence`.
    pub async fn offer(
        &self,
        addr: SocketAddr,
        tls: rustls::ClientConfig,
        server_name: &str,
        offer: Offer,
        silence: Duration,
    ) -> Result<Sender, Error> {
        let route = self.route(addr, tls, server_name, silence)?;
        let Offer { teleport_id, vm_id, engine } = offer;
        let offer = proto::Offer { teleport_id, vm_id, engine, ..Default::default() };
        Ok(Sender::new(route.connect(offer).await?, route))
    }

    /// The next attempt to connect, or `None` once the endpoint is closed.
    pub async fn accept(&self) -> Option<Connecting> {
        loop {
            let incoming = self.quic.accept().await?;
            if incoming.remote_address_validated() {
                return Some(Connecting { incoming, endpoint: self.clone() });
            }
            // Costs a round trip, and keeps forged addresses from costing us a handshake.
            let _ = incoming.retry();
        }
    }
}

/// A peer that has yet to prove who it is.
pub struct Connecting {
    incoming: quinn::Incoming,
    endpoint: Endpoint,
}

impl Connecting {
    /// Completes TLS and reads the offer, within a time limit. `None` is a further connection of a
    /// teleport that is under way, which has been passed to that.
    pub async fn handshake(self) -> Result<Option<Receiver>, Error> {
        let handshake = timeout(HANDSHAKE_TIMEOUT, self.read_offer());
        handshake.await.map_err(|_| Error::Timeout("the other node's offer"))?
    }

    async fn read_offer(self) -> Result<Option<Receiver>, Error> {
        let Self { incoming, endpoint } = self;
        let connecting = endpoint.enter(|| incoming.accept()).map_err(wire::closed)?;
        let connection = connecting.await.map_err(wire::closed)?;
        let certificate = connection
            .peer_identity()
            .and_then(|identity| identity.downcast::<Vec<CertificateDer<'static>>>().ok())
            .and_then(|chain| chain.into_iter().next())
            .ok_or_else(|| Error::Protocol("it showed no certificate".into()))?;
        let (send, recv) = connection.accept_bi().await.map_err(wire::closed)?;
        let mut link = Link::new(connection, send, recv);
        let error = match wire::read_message(&mut link.recv, MAX_SMALL).await.and_then(check) {
            Ok(proto::Offer { teleport_id, vm_id, engine, helps, .. }) if helps.is_empty() => {
                let offer = Offer { teleport_id, vm_id, engine };
                return Ok(Some(Receiver::new(link, certificate, offer, endpoint)));
            }
            Ok(offer) => match endpoint.helpers.find(&offer.helps, &certificate) {
                Some(teleport) => return Ok(teleport.try_send(link).ok().and(None)),
                None => Error::Protocol("it came to help a teleport that is not its own".into()),
            },
            Err(error) => error,
        };
        link.conclude(Stage::Refused, &error.to_string()).await;
        Err(error)
    }
}

fn check(offer: proto::Offer) -> Result<proto::Offer, Error> {
    let proto::Offer { version, teleport_id, vm_id, engine, .. } = &offer;
    if *version != VERSION {
        return Err(Error::Config(format!(
            "the source speaks version {version} of the teleport protocol and the target \
             version {VERSION}; run the same release on both nodes"
        )));
    }
    if [teleport_id, vm_id, engine].iter().any(|text| text.contains(char::is_control)) {
        return Err(Error::Protocol("its offer holds control characters".into()));
    }
    Ok(offer)
}
