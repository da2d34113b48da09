//! Sending a file as the request stream of a call.

use std::future::pending;
use std::io;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::io::AsyncRead;
use tokio::sync::mpsc;
use tokio_util::io::ReaderStream;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use crate::client::Client;
use crate::error::{Error, ErrorKind, Result};

const CHUNK_BYTES: usize = 256 << 10;

impl Client {
    /// Sends `source` in pieces, each put into a message by `fill`: the first into `first`, and the
    /// others into empty ones. A failed read cancels the call, so that the node never takes part
    /// of a file for the whole.
    pub(crate) async fn upload<M: Default + Send + 'static, T, F>(
        &self,
        mut first: M,
        source: impl AsyncRead + Send + 'static,
        fill: fn(&mut M, Bytes),
        send: impl FnOnce(Channel, Request<BoxStream<'static, M>>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut chunks = ReaderStream::with_capacity(source, CHUNK_BYTES).fuse().boxed();
        fill(&mut first, chunks.next().await.transpose().map_err(unreadable)?.unwrap_or_default());
        let (failed, mut failure) = mpsc::unbounded_channel();
        let others = chunks.then(move |chunk| {
            let chunk = chunk.map_err(|error| failed.send(error)).ok();
            async move {
                let (Some(chunk), mut message) = (chunk, M::default()) else {
                    return pending().await;
                };
                fill(&mut message, chunk);
                message
            }
        });
        let messages = stream::iter([first]).chain(others).boxed();
        tokio::select! {
            answer = self.call_once(messages, send) => Ok(answer?.0.into_inner()),
            Some(error) = failure.recv() => Err(unreadable(error)),
        }
    }
}

fn unreadable(error: io::Error) -> Error {
    Error::new(ErrorKind::Io, "cannot read the upload").caused_by(error)
}
