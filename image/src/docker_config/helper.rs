//! Docker's credential helpers: programs that take a verb, and talk over standard input and output.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::error::{Error, invalid, printable};
use crate::limits::MIB;
use crate::registry::Credentials;

/// Long enough to type the passphrase of a key ring.
const TIMEOUT: Duration = Duration::from_secs(60);
/// The user name that marks a secret as an identity token.
const TOKEN_USER: &str = "<token>";
const NOT_FOUND: &str = "credentials not found";

pub struct Helper {
    pub program: PathBuf,
    pub timeout: Duration,
    /// The file that named the helper, for messages.
    pub config: PathBuf,
}

impl Helper {
    pub fn named(name: &str, config: &Path) -> Result<Self, Error> {
        if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte)) {
            let (config, name) = (config.display(), printable(name));
            return Err(invalid!("{config}: \"{name}\" is not the name of a credential helper"));
        }
        let program = format!("docker-credential-{name}").into();
        Ok(Self { program, timeout: TIMEOUT, config: config.to_owned() })
    }

    pub fn get(&self, server: &str) -> Result<Option<Credentials>, Error> {
        let output = match self.run("get", server.into()) {
            Err(Error::Unauthorized(message)) if message.contains(NOT_FOUND) => return Ok(None),
            other => other?,
        };
        let reply: Value = serde_json::from_slice(&output).unwrap_or_default();
        let Some(secret) = reply["Secret"].as_str().map(str::to_owned) else {
            return Err(invalid!("{} did not answer with credentials", self.program.display()));
        };
        let credentials = match reply["Username"].as_str().unwrap_or_default() {
            TOKEN_USER => Credentials { identity_token: secret, ..Credentials::default() },
            name => Credentials { username: name.into(), password: secret, ..Default::default() },
        };
        Ok((!credentials.is_empty()).then_some(credentials))
    }

    pub fn store(&self, server: &str, credentials: &Credentials) -> Result<(), Error> {
        let (username, secret) = match credentials.identity_token.as_str() {
            "" => (credentials.username.as_str(), credentials.password.as_str()),
            token => (TOKEN_USER, token),
        };
        let request = json!({ "ServerURL": server, "Username": username, "Secret": secret });
        self.run("store", request.to_string()).map(drop)
    }

    pub fn erase(&self, server: &str) -> Result<(), Error> {
        self.run("erase", server.into()).map(drop)
    }

    fn run(&self, verb: &str, input: String) -> Result<Vec<u8>, Error> {
        let program = self.program.display();
        let failed =
            || Error::io(format!("cannot run {program}, named in {}", self.config.display()));
        let mut command = Command::new(&self.program);
        command.arg(verb).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().map_err(failed())?;
        let outcome = run_child(&mut child, input, self.timeout);
        if outcome.is_err() {
            // It may have gone already, and there is an error to report either way.
            let _ = child.kill().and_then(|()| child.wait());
        }
        match outcome.map_err(failed())? {
            (true, output) => Ok(output),
            (false, output) => {
                let words = printable(output.trim_ascii());
                Err(Error::Unauthorized(format!("`{program} {verb}` failed: {words}")))
            }
        }
    }
}

/// Returns whether the child succeeded, and what it printed.
fn run_child(child: &mut Child, input: String, timeout: Duration) -> io::Result<(bool, Vec<u8>)> {
    let deadline = Instant::now() + timeout;
    let too_slow = || io::Error::new(io::ErrorKind::TimedOut, format!("no answer in {timeout:?}"));
    let pipes = child.stdin.take().zip(child.stdout.take());
    let (mut stdin, stdout) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().spawn(move || {
        // A helper need not read its input. If it needed it, its exit status will say so.
        let _ = stdin.write_all(input.as_bytes());
        drop(stdin);
        let mut output = Vec::new();
        let _ = sender.send(stdout.take(MIB).read_to_end(&mut output).map(|_| output));
    })?;
    let output = receiver.recv_timeout(timeout).map_err(|_| too_slow())??;
    loop {
        match child.try_wait()? {
            Some(status) => return Ok((status.success(), output)),
            None if Instant::now() > deadline => return Err(too_slow()),
            None => thread::sleep(Duration::from_millis(5)),
        }
    }
}
