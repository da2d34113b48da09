//! What the host runs as an exec of the agent's own program, so that it needs nothing from the image
//! and cannot hold up the agent's loop. Each answers on standard output.

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use prost::Message;

use crate::proc;

pub fn run() -> ExitCode {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    let outcome = match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["pack", path, follow] => ignite_copy::pack(path, follow == "true", &mut out),
        ["unpack", root, to, keep] => {
            ignite_copy::unpack(io::stdin().lock(), root, to, keep == "true")
        }
        ["hold"] => crate::hold::run(&mut out),
        ["set-rate", tsc_khz] => crate::clock_rate::run(tsc_khz, &mut out),
        ["self-test"] => crate::self_test::run(&mut out),
        ["stats"] => proc::stats().and_then(|stats| out.write_all(&stats.encode_to_vec())),
        ["processes"] => proc::processes().and_then(|list| out.write_all(&list.encode_to_vec())),
        ["await-idle"] => proc::await_sockets(|sockets| sockets.inbound == 0),
        ["await-ports", ref ports @ ..] => proc::await_sockets(|sockets| {
            ports.iter().flat_map(|port| port.parse()).all(|port| sockets.listening.contains(&port))
        }),
        _ => Err(io::Error::other("ignite-agent runs only as the first process of a guest")),
    };
    match outcome.and_then(|()| out.flush()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
