//! The `ignite` command: node and client in one binary.
//!
//! Every client command goes through the SDK, `ignite-client`, and nothing else.

mod commands;
mod download;
mod failure;
mod mounts;
#[cfg(static_libstdcxx)]
mod old_glibc;
mod output;
mod ports;
mod session;
mod signals;
mod target;
mod traces;
mod units;
mod upload;

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches};

use crate::commands::{Cli, daemon};

fn main() -> ExitCode {
    // Before any thread starts. It is for nodes, and no command of a user's.
    if std::env::args_os().skip(1).eq([ignite_files_helper::COMMAND]) {
        let node = std::io::stdin().as_fd().try_clone_to_owned();
        let served = node.and_then(|node| ignite_files_helper::run(node.into()));
        return served
            .map_or_else(|error| failure::report(&error.into()).into(), |()| ExitCode::SUCCESS);
    }
    let Err(error) = parse(std::env::args_os().collect())
        .and_then(|(cli, name)| traces::around(&name, || cli.run()))
    else {
        return ExitCode::SUCCESS;
    };
    ExitCode::from(match error.downcast_ref::<clap::Error>() {
        Some(usage) => {
            // With the stream closed there is nobody left to tell.
            let _ = usage.print();
            if usage.use_stderr() { failure::NOT_RUN } else { 0 }
        }
        None => failure::report(&error),
    })
}

/// Also gives the words that name the command, such as `service create`.
fn parse(mut words: Vec<OsString>) -> Result<(Cli, Vec<String>)> {
    if words.first().is_some_and(|program| Path::new(program).ends_with("ignited")) {
        words.insert(1, "daemon".into());
    }
    let mut matches = Cli::command().try_get_matches_from(&words).or_else(|error| {
        // `run -h` takes a host name. With none, it asks for help as it does elsewhere.
        let Some(last) = words.last_mut().filter(|word| *word == "-h") else { return Err(error) };
        *last = "--help".into();
        Cli::command().try_get_matches_from(&words)
    })?;
    let creation =
        matches.subcommand_matches("service").and_then(|it| it.subcommand_matches("create"));
    if let Some(given) = creation {
        let ours = words.len() - given.get_raw("words").map_or(0, |guests| guests.len());
        respell_hosts(&mut words[..ours]);
        matches = Cli::command().try_get_matches_from(&words)?;
    }
    if let Some(given) = matches.subcommand_matches("daemon") {
        words.extend(daemon::file::flags(given)?.into_iter().map(OsString::from));
        matches = Cli::command().try_get_matches_from(words)?;
    }
    let name = std::iter::successors(matches.subcommand(), |(_, inner)| inner.subcommand());
    let name = name.map(|(word, _)| word.to_owned()).collect();
    Ok((Cli::from_arg_matches_mut(&mut matches)?, name))
}

/// In Docker's `service create`, `--host NAME:ADDRESS` is a line for /etc/hosts. A daemon's address
/// has `://`.
fn respell_hosts(words: &mut [OsString]) {
    for index in 0..words.len() {
        let mut rest = words[index..].iter().map(|word| word.to_string_lossy());
        let (flag, next) = (rest.next().unwrap_or_default(), rest.next().unwrap_or_default());
        let value = if flag == "--host" { Some(&*next) } else { flag.strip_prefix("--host=") };
        if value.is_some_and(|value| !value.is_empty() && !value.contains("://")) {
            words[index] = flag.replacen("--host", "--add-host", 1).into();
        }
    }
}
