//! Why a process could not be started, in the words that the operator will read.

use std::fmt::Display;
use std::io;

use ignite_channel::flow::CODE_SETUP_FAILED;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub code: i32,
    pub reason: String,
}

impl Failure {
    pub fn new(reason: impl Into<String>) -> Self {
        Self { code: CODE_SETUP_FAILED, reason: reason.into() }
    }
}

/// Quotes a user's text for a message, cut short enough to leave room for the cause.
pub fn quote(text: &str) -> String {
    match text.char_indices().nth(200) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

pub trait Context<T> {
    /// Names the action that a system error interrupted.
    fn cannot(self, action: impl Display) -> Result<T, Failure>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn cannot(self, action: impl Display) -> Result<T, Failure> {
        self.map_err(|error| Failure::new(format!("cannot {action}: {}", error.into())))
    }
}
