//! The public API, `ignite.v1`.

mod authority;
mod client_cert;
mod control;
mod event;
mod guard;
mod guest;
mod health;
mod history;
mod image;
mod logs;
mod network;
mod node;
mod page;
mod process;
mod secret;
mod server;
mod service;
mod spec;
mod stack;
mod swarm;
pub mod view;
mod vm;
mod volume;

use std::sync::Arc;

use tonic::{Response, Status};
use tracing::Instrument;

pub use self::health::READINESS;
pub use self::server::serve;
use crate::error::{Error, Result};
use crate::member::Member;
use crate::membership::Membership;

type Reply<T> = Result<Response<T>, Status>;

#[derive(Clone)]
struct Api(Arc<Membership>);

impl Api {
    fn member(&self) -> Result<Arc<Member>> {
        self.0.member()
    }
}

/// Reads and proposes again while some other change gets in between.
async fn until_fresh<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    const ATTEMPTS: usize = 8;
    for _ in 1..ATTEMPTS {
        match attempt().await {
            Err(error) if error.code == tonic::Code::Aborted => {}
            outcome => return outcome,
        }
    }
    attempt().await
}

/// Finishes even if the client goes away, so that nothing is left half done.
async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    tokio::spawn(work.in_current_span()).await.map_err(Error::internal)?
}
