//! Calls that tell of their progress, and end with a result.

use std::future::ready;
use std::ops::ControlFlow;

use futures_util::TryStreamExt;

use crate::error::{Error, ErrorKind, Result};
use crate::streaming::Streaming;

/// Work that is under way, such as a pull or a teleport. Dropping it cancels the call.
///
/// ```no_run
/// # async fn example(client: ignite_client::Client) -> ignite_client::Result<()> {
/// let mut teleport = client.migrate_vm("db").await?;
/// while let Some(progress) = teleport.progress().await? {
///     println!("{} bytes to go", progress.bytes_left);
/// }
/// println!("it is on {}", teleport.finish().await?.to);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "dropping it cancels the call"]
pub struct Operation<P, R> {
    steps: Streaming<ControlFlow<R, P>>,
    result: Option<R>,
    /// What to say if the stream ends with no result.
    unfinished: &'static str,
}

impl<P: Send + 'static, R: Send + 'static> Operation<P, R> {
    /// The next report, or `None` once the work is done.
    pub async fn progress(&mut self) -> Result<Option<P>> {
        if self.result.is_none() {
            match self.step().await? {
                ControlFlow::Continue(progress) => return Ok(Some(progress)),
                ControlFlow::Break(result) => self.result = Some(result),
            }
        }
        Ok(None)
    }

    /// Waits for the result, and skips the reports before it.
    pub async fn finish(mut self) -> Result<R> {
        loop {
            if let Some(result) = self.result.take() {
                return Ok(result);
            }
            self.progress().await?;
        }
    }

    async fn step(&mut self) -> Result<ControlFlow<R, P>> {
        let step = self.steps.message().await?;
        step.ok_or_else(|| Error::new(ErrorKind::ConnectionLost, self.unfinished))
    }

    /// `sort` gives `None` for an event that only a later release knows.
    pub(crate) fn new<E: 'static>(
        events: Streaming<E>,
        sort: fn(E) -> Option<ControlFlow<R, P>>,
        unfinished: &'static str,
    ) -> Self {
        let steps = Streaming::new(events.try_filter_map(move |event| ready(Ok(sort(event)))));
        Self { steps, result: None, unfinished }
    }
}
