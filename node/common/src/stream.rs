//! Streamed answers, produced by a task that ends when its reader goes away.

use std::future::Future;

use ignite_trace::{Span, Traced};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tracing::Instrument;

use crate::error::{Error, Result};

pub type Answers<T> = ReceiverStream<Result<T, Status>>;

pub struct Sink<T>(mpsc::Sender<Result<T, Status>>);

impl<T> Clone for Sink<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Sink<T> {
    /// For work that nobody has asked about.
    pub fn unheard() -> Self {
        Self(mpsc::channel(1).0)
    }

    pub async fn send(&self, answer: T) -> Result<()> {
        self.0.send(Ok(answer)).await.map_err(|_| gone())
    }

    pub fn blocking_send(&self, answer: T) -> Result<()> {
        self.0.blocking_send(Ok(answer)).map_err(|_| gone())
    }

    /// For progress, which a slow reader may miss.
    pub fn offer(&self, answer: T) {
        let _ = self.0.try_send(Ok(answer));
    }

    /// Resolves once the reader has gone.
    pub async fn closed(&self) -> Error {
        self.0.closed().await;
        gone()
    }

    /// Passes on another node's answers.
    pub async fn relay(&self, mut answers: tonic::Streaming<T>) -> Result<()> {
        while let Some(answer) = answers.message().await? {
            self.send(answer).await?;
        }
        Ok(())
    }
}

fn gone() -> Error {
    Error::new(tonic::Code::Cancelled, "the client has gone")
}

/// Runs `produce` until it returns or the reader goes, when it is dropped at an await point. The
/// call's span lasts as long.
pub fn answers<T, F>(produce: impl FnOnce(Sink<T>) -> F) -> Answers<T>
where
    T: Send + 'static,
    F: Future<Output = Result<()>> + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(8);
    let work = produce(Sink(sender.clone()));
    let task = async move {
        tokio::select! {
            result = work => if let Err(error) = result {
                tracing::info!(code = ?error.code, error = error.to_string(), "a stream failed");
                Span::current().fail(&error.code);
                let _ = sender.send(Err(error.into())).await;
            },
            () = sender.closed() => {}
        }
    };
    tokio::spawn(task.in_current_span().within(Span::current()));
    ReceiverStream::new(receiver)
}
