//! Answers that come as a stream.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::stream::{BoxStream, Stream, StreamExt, TryStreamExt};
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::client::Answer;
use crate::error::{Error, ErrorKind, Result};

/// A stream of answers, which is also a [`Stream`]. Dropping it cancels the call.
pub struct Streaming<T>(BoxStream<'static, Result<T>>);

impl<T> Streaming<T> {
    /// The next answer, or `None` after the last.
    pub async fn message(&mut self) -> Result<Option<T>> {
        self.0.try_next().await
    }

    pub(crate) fn new(stream: impl Stream<Item = Result<T>> + Send + 'static) -> Self {
        Self(stream.fuse().boxed())
    }
}

impl<T: 'static> Streaming<T> {
    pub(crate) fn of((response, id): Answer<tonic::Streaming<T>>) -> Self {
        let answers = response.into_inner();
        Self::new(answers.map_err(move |status| Error::from_status(status).of_request(&id)))
    }
}

impl Streaming<Bytes> {
    /// Writes all of a download to `destination`, flushes that, and returns the number of bytes.
    pub async fn write_to(mut self, mut destination: impl AsyncWrite + Unpin) -> Result<u64> {
        let failed =
            |error| Error::new(ErrorKind::Io, "cannot write the download").caused_by(error);
        let mut written = 0;
        while let Some(chunk) = self.message().await? {
            destination.write_all(&chunk).await.map_err(failed)?;
            written += chunk.len() as u64;
        }
        destination.flush().await.map_err(failed)?;
        Ok(written)
    }
}

impl<T> Stream for Streaming<T> {
    type Item = Result<T>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<T>>> {
        self.0.poll_next_unpin(context)
    }
}

impl<T> fmt::Debug for Streaming<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Streaming").finish_non_exhaustive()
    }
}
