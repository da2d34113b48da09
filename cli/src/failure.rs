//! How a command's error becomes a message and an exit code.

use ignite_client::ErrorKind;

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
    let (mut text, kind) = (String::new(), of_call(error).map(ignite_client::Error::kind));
    for cause in error.chain() {
        let part = cause.to_string();
        if !text.contains(&part) {
            text += if text.is_empty() { "" } else { ": " };
            text += &part;
        }
        // What the transport has to say adds nothing.
        if cause.is::<ignite_client::Error>() && kind == Some(ErrorKind::ConnectionLost) {
            break;
        }
    }
    text + kind.map_or("", mend)
}

fn mend(kind: ErrorKind) -> &'static str {
    match kind {
        ErrorKind::NoDaemon => {
            "; start one with `ignite daemon`, start a local swarm with `ignite dev up`, or name \
             another socket with -H"
        }
        ErrorKind::Unresponsive => {
            "; restart it, use another node with -H, or raise --connect-timeout"
        }
        ErrorKind::NoCredentials => {
            "; run `ignite swarm client-cert` on a node, and name its folder with --cert-path"
        }
        _ => "",
    }
}

/// The failed call, if that is what the error is.
pub fn of_call(error: &anyhow::Error) -> Option<&ignite_client::Error> {
    error.downcast_ref()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_call_reads_as_its_message() {
        let failed = ignite_client::Host::parse_list("db").unwrap_err();
        let error = anyhow::Error::new(failed).context("cannot stop");
        let message = r#"invalid host "db": write it as unix://PATH or tcp://HOST:PORT"#;
        assert_eq!(describe(&error), format!("cannot stop: {message}"));
        assert_eq!(of_call(&error).unwrap().kind(), ErrorKind::InvalidInput);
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
