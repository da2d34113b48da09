//! A command's span, which is the parent of its calls.

use std::env;

use anyhow::Result;
use ignite_trace::Span;

use crate::output;

/// These are no clients of a swarm, or have the variables for the nodes that they start.
const UNTRACED: [&str; 5] = ["daemon", "dev", "doctor", "kernel", "manual"];

pub fn around(name: &[String], command: impl FnOnce() -> Result<()>) -> Result<()> {
    if name.first().is_none_or(|word| UNTRACED.contains(&word.as_str())) {
        return command();
    }
    let _export = ignite_trace_export::start("ignite-cli", None)
        .inspect_err(|error| output::note(&format!("Warning: traces are off: {error:#}")));
    let parent = Span::remote(&given().unwrap_or_default());
    let span = parent.child_or_root(&format_args!("ignite {}", name.join(" ")));
    let _entered = span.enter();
    command().inspect_err(|_| span.fail(&format_args!("Failed")))
}

/// A command that is not traced itself passes on what it was given.
pub fn parent_of_calls() -> Option<String> {
    Span::current().trace_parent().or_else(given)
}

fn given() -> Option<String> {
    env::var("TRACEPARENT").ok()
}
