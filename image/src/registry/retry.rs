//! Which failures are worth another attempt, and how long to wait before it.

use std::time::Duration;

use crate::error::Error;

/// Attempts in a row that get nowhere.
const ATTEMPTS: u32 = 5;
/// The same, for a registry that limits its rate. They span the minute by which most count.
const ATTEMPTS_IF_THROTTLED: u32 = 10;
/// Attempts in all, however far each gets.
const ATTEMPTS_WITH_PROGRESS: u32 = 50;
/// A registry that asks for a longer wait has a quota, which the user should hear of now.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub enum Failure {
    Final(Error),
    Transient { cause: String, retry_after: Option<Duration>, is_throttled: bool },
}

impl Failure {
    pub fn transient(cause: String) -> Self {
        Self::Transient { cause, retry_after: None, is_throttled: false }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Final(error)
    }
}

pub struct Backoff {
    first_wait: Duration,
    in_a_row: u32,
    in_all: u32,
}

impl Backoff {
    pub fn new(first_wait: Duration) -> Self {
        Self { first_wait, in_a_row: 0, in_all: 0 }
    }

    pub fn note_progress(&mut self) {
        self.in_a_row = 0;
    }

    /// Returns when it is time to try again, or with the error to give up on.
    pub async fn wait(&mut self, failure: Failure) -> Result<(), Error> {
        let (cause, retry_after, is_throttled) = match failure {
            Failure::Final(error) => return Err(error),
            Failure::Transient { cause, retry_after, is_throttled } => {
                (cause, retry_after, is_throttled)
            }
        };
        let wait =
            retry_after.unwrap_or_default().max(self.first_wait * (1 << self.in_a_row.min(7)));
        if wait > LONGEST_WAIT {
            return Err(Error::Unavailable(format!("{cause}; try again in {} s", wait.as_secs())));
        }
        self.in_a_row += 1;
        self.in_all += 1;
        let attempts = if is_throttled { ATTEMPTS_IF_THROTTLED } else { ATTEMPTS };
        if self.in_a_row >= attempts || self.in_all >= ATTEMPTS_WITH_PROGRESS {
            return Err(Error::Unavailable(format!("{cause} (tried {} times)", self.in_all)));
        }
        tracing::debug!(cause, ?wait, "retrying a registry request");
        tokio::time::sleep(wait).await;
        Ok(())
    }
}
