//! Keeps disk work and hashing off the threads that run futures.

use crate::error::Error;

pub async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let finished = tokio::task::spawn_blocking(work).await;
    finished.map_err(|error| Error::io("a background task failed")(error.into()))?
}
