//! The signals that end a command, for commands that must tidy up first.

use anyhow::Result;
use futures_util::stream::{self, BoxStream, StreamExt};
use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};

use crate::failure::Exit;

pub const ENDING: [Signal; 4] = [Signal::HUP, Signal::INT, Signal::QUIT, Signal::TERM];

/// Takes over these signals for the rest of the process's life.
pub fn catch(signals: &[Signal]) -> Result<BoxStream<'static, Signal>> {
    let mut streams = Vec::new();
    for &which in signals {
        let mut caught = signal(SignalKind::from_raw(which.as_raw()))?;
        streams.push(stream::poll_fn(move |cx| caught.poll_recv(cx)).map(move |()| which));
    }
    Ok(stream::select_all(streams).boxed())
}

/// Gives the error with which to end, once one of the [`ENDING`] signals has come.
pub fn interruption() -> Result<impl Future<Output = anyhow::Error>> {
    let mut ending = catch(&ENDING)?;
    Ok(async move {
        match ending.next().await {
            Some(signal) => Exit::signal(signal.as_raw()).into(),
            None => std::future::pending().await,
        }
    })
}

/// Runs `work`, or drops it at a signal, so that its destructors run.
pub async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let interruption = interruption()?;
    tokio::select! {
        result = work => result,
        error = interruption => Err(error),
    }
}
