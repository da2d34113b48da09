//! The `ignite` command: node and client in one binary.
//!
//! Every client command goes through the public `ignite.v1` API and nothing else.

mod client;
mod commands;
mod dev;
mod download;
mod failure;
mod mounts;
mod output;
mod ports;
mod session;
mod signals;
mod units;
mod upload;

use std::process::ExitCode;

use clap::Parser;

use crate::commands::Cli;

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => {
            // With the stream closed there is nobody left to tell.
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { failure::NOT_RUN } else { 0 });
        }
    };
    match cli.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => ExitCode::from(failure::report(&error)),
    }
}
