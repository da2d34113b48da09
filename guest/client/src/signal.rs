//! Signals as images and operators spell them.

use ignite_channel::flow::MAX_SIGNAL;

use crate::AgentError;

/// Signals 1 to 31 of Linux on x86-64.
const NAMES: [&str; 31] = [
    "HUP", "INT", "QUIT", "ILL", "TRAP", "ABRT", "BUS", "FPE", "KILL", "USR1", "SEGV", "USR2",
    "PIPE", "ALRM", "TERM", "STKFLT", "CHLD", "CONT", "STOP", "TSTP", "TTIN", "TTOU", "URG",
    "XCPU", "XFSZ", "VTALRM", "PROF", "WINCH", "IO", "PWR", "SYS",
];
/// As glibc and Docker count: the kernel's first two real-time signals belong to threads.
const RTMIN: i32 = 34;

/// The number of a signal written as `SIGTERM`, `term`, `15` or `SIGRTMIN+3`.
pub fn parse_signal(text: &str) -> Result<i32, AgentError> {
    let upper = text.trim().to_ascii_uppercase();
    number(&upper)
        .or_else(|| named(upper.strip_prefix("SIG").unwrap_or(&upper)))
        .filter(|signal| (1..=MAX_SIGNAL).contains(signal))
        .ok_or_else(|| AgentError::UnknownSignal(text.chars().take(40).collect()))
}

fn number(digits: &str) -> Option<i32> {
    digits.parse::<u8>().ok().filter(|_| !digits.starts_with('+')).map(i32::from)
}

fn named(name: &str) -> Option<i32> {
    if let Some(offset) = name.strip_prefix("RTMIN+") {
        return Some(RTMIN + number(offset)?);
    }
    if let Some(offset) = name.strip_prefix("RTMAX-") {
        return Some(MAX_SIGNAL - number(offset)?).filter(|&signal| signal >= RTMIN);
    }
    match name {
        "RTMIN" => Some(RTMIN),
        "RTMAX" => Some(MAX_SIGNAL),
        "IOT" => named("ABRT"),
        "CLD" => named("CHLD"),
        "POLL" => named("IO"),
        _ => (1..).zip(NAMES).find_map(|(signal, known)| (known == name).then_some(signal)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn docker_spellings_are_understood() {
        for (text, signal) in [
            ("SIGTERM", libc::SIGTERM),
            ("term", libc::SIGTERM),
            ("15", libc::SIGTERM),
            ("SIGWINCH", libc::SIGWINCH),
            ("SIGSYS", libc::SIGSYS),
            ("SIGRTMIN+3", 37),
            ("RTMAX-1", 63),
        ] {
            assert_eq!(parse_signal(text), Ok(signal), "{text}");
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "0", "65", "-9", "+9", "SIG", "SIG9", "RTMIN+31", "RTMAX-31", "SIGNOPE"] {
            assert_eq!(parse_signal(text), Err(AgentError::UnknownSignal(text.into())));
        }
    }
}
