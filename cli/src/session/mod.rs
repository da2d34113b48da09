//! Joins this process's streams, terminal and signals to a process in a guest.

pub mod terminal;

use std::{future, process};

use anyhow::Result;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use ignite_client::api::{AttachStart, ExecStart};
use ignite_client::{Client, Input, Output, Process};
use rustix::process::Signal;
use tokio::sync::mpsc;

use crate::failure::Exit;
use crate::output::{self, Stream};
use crate::{signals, upload};

const STDIN_CHUNK_BYTES: usize = 32 << 10;
const CTRL_P: u8 = 0x10;
const CTRL_Q: u8 = 0x11;

/// As in Docker, the third request to end is obeyed, whatever the workload made of the first two.
const MAX_INTERRUPTS: u32 = 3;

/// The signals that a session has caught and not yet acted on.
pub struct Signals(mpsc::UnboundedReceiver<Signal>);

impl Signals {
    /// With `proxy` they are kept for the workload. Without it they end this process, terminal
    /// restored, from a task of their own: the session may be blocked on a full pipe.
    pub fn catch(proxy: bool) -> Result<Self> {
        let others = [Signal::USR1, Signal::USR2, Signal::ALARM, Signal::WINCH];
        let mut caught = signals::catch(&[signals::ENDING, others].concat())?;
        let (sender, receiver) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            let mut interrupts = 0;
            while let Some(signal) = caught.next().await {
                interrupts += u32::from([Signal::INT, Signal::TERM].contains(&signal));
                let kept = proxy && interrupts < MAX_INTERRUPTS;
                if signal == Signal::WINCH {
                    let _ = sender.send(signal);
                } else if !kept || sender.send(signal).is_err() {
                    terminal::restore();
                    process::exit(Exit::signal(signal.as_raw()).0.into());
                }
            }
        });
        Ok(Self(receiver))
    }

    /// Runs `work`, which has no workload to pass signals to yet.
    pub async fn interruptible<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let ending = async {
            while let Some(signal) = self.0.recv().await {
                if signals::ENDING.contains(&signal) {
                    return Some(signal);
                }
            }
            None
        };
        tokio::select! {
            result = work => result,
            Some(signal) = ending => Err(Exit::signal(signal.as_raw()).into()),
        }
    }
}

pub struct Session {
    /// The process has a terminal.
    pub tty: bool,
    /// Send it our standard input.
    pub stdin: bool,
    /// Close its standard input when ours ends.
    pub close_stdin: bool,
    pub signals: Signals,
}

pub enum End {
    Exited(i32),
    /// The user typed Ctrl-P Ctrl-Q.
    Detached,
}

impl End {
    pub fn into_result(self) -> Result<()> {
        match self {
            Self::Exited(code) => Exit::with(code),
            Self::Detached => Ok(()),
        }
    }
}

impl Session {
    pub async fn exec(self, client: &Client, start: ExecStart) -> Result<End> {
        let _mode = self.raw_mode()?;
        // A command does not outlive its call, so there is nothing to detach from.
        print(client.exec_command(start, self.input(None)?).await?).await
    }

    pub async fn attach(self, client: &Client, start: AttachStart) -> Result<End> {
        let mode = self.raw_mode()?;
        let (detach, mut detached) = mpsc::channel(1);
        let input = self.input(mode.is_some().then_some(detach))?;
        let attached = async { print(client.attach_vm(start, input).await?).await };
        tokio::select! {
            end = attached => end,
            Some(()) = detached.recv() => Ok(End::Detached),
        }
    }

    fn raw_mode(&self) -> Result<Option<terminal::Mode>> {
        (self.tty && self.stdin).then(terminal::Mode::raw).transpose()
    }

    /// All that there is to send. It never ends, since signals may follow the last of the input.
    fn input(self, detach: Option<mpsc::Sender<()>>) -> Result<BoxStream<'static, Input>> {
        let Self { tty, stdin, close_stdin, mut signals } = self;
        let resize = move || terminal::size().filter(|_| tty).map(Input::Resize);
        let signals =
            stream::poll_fn(move |cx| signals.0.poll_recv(cx)).filter_map(move |signal| {
                let winch = signal == Signal::WINCH;
                future::ready(if winch { resize() } else { Some(Input::Signal(signal.as_raw())) })
            });
        let mut typed = stream::empty().boxed();
        if stdin {
            let mut keys = DetachKeys::default();
            // Input that cannot be read has ended.
            typed = upload::read_chunks(upload::stdin()?, STDIN_CHUNK_BYTES)
                .filter_map(move |chunk| {
                    let chunk = chunk.ok().and_then(|chunk| match &detach {
                        None => Some(chunk),
                        Some(detach) => keys.filter(&chunk).or_else(|| {
                            let _ = detach.try_send(());
                            None
                        }),
                    });
                    future::ready(chunk.filter(|chunk| !chunk.is_empty()).map(Input::Stdin))
                })
                .chain(stream::iter(close_stdin.then_some(Input::CloseStdin(true))))
                .boxed();
        }
        Ok(stream::iter(resize()).chain(stream::select(signals, typed)).boxed())
    }
}

async fn print(mut process: Process) -> Result<End> {
    loop {
        match process.output().await? {
            Output::Stdout(data) => output::raw(Stream::Stdout, &data)?,
            Output::Stderr(data) => output::raw(Stream::Stderr, &data)?,
            Output::ExitCode(code) => return Ok(End::Exited(code)),
        }
    }
}

/// Watches typed input for Ctrl-P Ctrl-Q.
#[derive(Default)]
struct DetachKeys {
    holding: bool,
}

impl DetachKeys {
    /// What to send on, or `None` to detach. A Ctrl-P is held back until the next key.
    fn filter(&mut self, typed: &[u8]) -> Option<Bytes> {
        let mut passed = Vec::with_capacity(typed.len() + 1);
        for &key in typed {
            match (self.holding, key) {
                (true, CTRL_Q) => return None,
                (true, _) => passed.push(CTRL_P),
                (false, _) => {}
            }
            self.holding = key == CTRL_P;
            if !self.holding {
                passed.push(key);
            }
        }
        Some(passed.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_sequence_detaches() {
        let mut keys = DetachKeys::default();
        assert_eq!(keys.filter(b"a\x11\x10").unwrap(), b"a\x11"[..]);
        assert_eq!(keys.filter(b"b\x10\x10").unwrap(), b"\x10b\x10"[..]);
        assert_eq!(keys.filter(b"\x11"), None);
    }
}
