//! Finds, for a further connection, the teleport that it has come to help.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use ring::rand::{SecureRandom, SystemRandom};
use rustls::pki_types::CertificateDer;
use tokio::sync::mpsc;

use crate::Error;
use crate::wire::Link;

type Waiting = HashMap<Bytes, (CertificateDer<'static>, mpsc::Sender<Link>)>;

#[derive(Clone, Default)]
pub(crate) struct Helpers(Arc<Mutex<Waiting>>);

/// The token is good until this is dropped.
pub(crate) struct Invitation {
    helpers: Helpers,
    pub token: Bytes,
    pub links: mpsc::Receiver<Link>,
}

impl Helpers {
    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn invite(&self, source: CertificateDer<'static>) -> Result<Invitation, Error> {
        let mut token = vec![0; 16];
        let no_random = |_| Error::Config("the system gives no random numbers".into());
        SystemRandom::new().fill(&mut token).map_err(no_random)?;
        let (token, (sender, links)) = (Bytes::from(token), mpsc::channel(crate::MAX_CONNECTIONS));
        self.waiting().insert(token.clone(), (source, sender));
        Ok(Invitation { helpers: self.clone(), token, links })
    }

    /// `None` unless this very node was given the token.
    pub fn find(&self, token: &[u8], caller: &CertificateDer<'_>) -> Option<mpsc::Sender<Link>> {
        let waiting = self.waiting();
        waiting.get(token).filter(|(source, _)| source == caller).map(|(_, links)| links.clone())
    }
}

impl Drop for Invitation {
    fn drop(&mut self) {
        self.helpers.waiting().remove(&self.token);
    }
}
