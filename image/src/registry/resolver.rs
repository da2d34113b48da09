//! Looks each host's name up once for a whole pull.
//!
//! With a dead name server first in its list, the C library takes longer than a connection may. So a
//! look-up outlives the attempt that began it, and the next attempt has its answer.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

pub type LookUp = fn(&str) -> io::Result<Vec<SocketAddr>>;
type Answer = Shared<BoxFuture<'static, Result<Vec<SocketAddr>, Arc<io::Error>>>>;

pub fn ask_the_system(host: &str) -> io::Result<Vec<SocketAddr>> {
    (host, 0).to_socket_addrs().map(Iterator::collect)
}

pub struct Resolver {
    look_up: LookUp,
    answers: Mutex<HashMap<String, Answer>>,
}

impl Resolver {
    pub fn new(look_up: LookUp) -> Arc<Self> {
        Arc::new(Self { look_up, answers: Mutex::default() })
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let mut answers = self.answers.lock().unwrap_or_else(PoisonError::into_inner);
        answers.retain(|_, answer| !matches!(answer.peek(), Some(Err(_))));
        let answer = answers.entry(name.as_str().into()).or_insert_with(|| {
            let look_up = self.look_up;
            let task = tokio::task::spawn_blocking(move || look_up(name.as_str()));
            task.map(|done| done.unwrap_or_else(|e| Err(e.into())).map_err(Arc::new))
                .boxed()
                .shared()
        });
        Box::pin(answer.clone().map(|found| Ok(Box::new(found?.into_iter()) as Addrs)))
    }
}
