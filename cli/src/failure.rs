//! How a command's error becomes a message and an exit code.

use std::error::Error;

use tonic::{Code, Status};

use crate::output;

/// Docker's code for bad usage, and for a `run` that failed before its workload could.
pub const NOT_RUN: u8 = 125;

/// Ends the program with this code. Whatever there was to say has been said.
#[derive(Debug, thiserror::Error)]
#[error("exit code {0}")]
pub struct Exit(pub u8);

impl Exit {
    /// The code that a shell gives a process killed by this signal.
    pub fn signal(number: i32) -> Self {
        Self(u8::try_from(128 + number).unwrap_or(u8::MAX))
    }

    /// Passes on the exit code of a process in a guest.
    pub fn with(code: i32) -> anyhow::Result<()> {
        match code {
            0 => Ok(()),
            code => Err(Self(u8::try_from(code).unwrap_or(u8::MAX)).into()),
        }
    }
}

/// Prints the error, and returns its exit code.
pub fn report(error: &anyhow::Error) -> u8 {
    report_as(error, 1)
}

/// As [`report`], with `code` for errors that have none of their own.
pub fn report_as(error: &anyhow::Error, code: u8) -> u8 {
    if let Some(Exit(own)) = error.downcast_ref() {
        return *own;
    }
    output::note(&format!("Error: {}", describe(error)));
    code
}

/// The error and its causes, each once.
pub fn describe(error: &anyhow::Error) -> String {
    let mut text = String::new();
    for cause in error.chain() {
        let status = cause.downcast_ref::<Status>();
        let part = status.map_or_else(|| cause.to_string(), describe_status);
        if !text.contains(&part) {
            text += if text.is_empty() { "" } else { ": " };
            text += &part;
        }
        if status.is_some() {
            break;
        }
    }
    text
}

fn describe_status(status: &Status) -> String {
    if is_broken_connection(status) {
        "lost the connection to the daemon, which has stopped or is frozen; \
         the request may or may not have been carried out"
            .to_owned()
    } else if !status.message().is_empty() {
        status.message().to_owned()
    } else if status.code() == Code::Unimplemented {
        "the daemon does not know this request; upgrade it to this client's version".to_owned()
    } else {
        status.code().description().to_owned()
    }
}

/// Whether our own transport made this status. One that the daemon sent has no source.
pub fn is_broken_connection(status: &Status) -> bool {
    status.source().is_some()
}

/// The daemon's answer, if that is what the error is.
pub fn status_of(error: &anyhow::Error) -> Option<&Status> {
    error.downcast_ref()
}

pub fn is_not_found(error: &anyhow::Error) -> bool {
    status_of(error).is_some_and(|status| status.code() == Code::NotFound)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_reads_as_its_message() {
        let error = anyhow::Error::new(Status::not_found("no such VM: db")).context("cannot stop");
        assert_eq!(describe(&error), "cannot stop: no such VM: db");
        assert!(is_not_found(&error));
    }

    #[test]
    fn a_cause_already_quoted_is_not_repeated() {
        let error = anyhow::anyhow!("disk full").context("cannot write: disk full");
        assert_eq!(describe(&error), "cannot write: disk full");
    }

    #[test]
    fn a_guest_code_out_of_range_is_never_success() {
        for code in [256, -1, i32::MIN] {
            assert_eq!(report(&Exit::with(code).unwrap_err()), 255);
        }
    }
}
