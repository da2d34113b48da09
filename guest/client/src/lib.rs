//! The host's end of the channel to a guest's agent: the workload, its output, and exec.
//!
//! Nothing here has a time limit, because a guest may be slow or paused; callers apply their own.
//! Every wait ends promptly once the attachment does. The guest is not trusted: one that breaks the
//! protocol loses its attachment and costs nothing more.

mod clock_rate;
mod driver;
mod error;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
mod network;
mod rate_limiter;
mod session;
mod signal;
#[cfg(test)]
mod tests;
mod tool;

use std::hash::{BuildHasher, RandomState};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use bytes::Bytes;
pub use error::AgentError;
use ignite_channel::flow::{CODE_SETUP_FAILED, MAX_EXECS, MAX_PROCESS, MAX_SIGNAL, WORKLOAD};
use ignite_proto::agent::host_message::Kind as ToGuest;
use ignite_proto::agent::{Exec, Memory, Resize, Start, Stdin};
pub use ignite_proto::agent::{Hello, NewIdentity, Process, Setup};
pub use network::GuestNetwork;
use prost::Message;
pub use signal::parse_signal;
pub use tool::{copied_path, is_copy, run_to_end, tool};

use self::driver::Shared;
use self::session::{MAX_BACKLOG, Session};

#[cfg(feature = "fuzz")]
pub const FUZZ_TARGETS: &[ignite_seeded::Target] = &[fuzz::TARGET];

/// Input and new processes wait while this much is unconfirmed, which keeps signals prompt.
const BACKLOG: usize = 128 << 10;

/// What the workload did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// With a terminal, all output is standard output.
    Output { number: u64, stderr: bool, data: Bytes },
    /// The writable disk is clean, and the machine may be destroyed. `reason` is safe to print,
    /// and is empty when the code says all that is known.
    Exited { code: i32, reason: String },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ExecEvent {
    Output { stderr: bool, data: Bytes },
    Exited(i32),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Input {
    /// Of any length. Discarded if the process has no standard input, or has exited.
    Stdin(Bytes),
    CloseStdin,
    Resize {
        rows: u32,
        cols: u32,
    },
}

/// Detaches when the last handle is dropped.
struct Attachment(Arc<Shared>);

impl Drop for Attachment {
    fn drop(&mut self) {
        self.0.close(AgentError::Detached);
    }
}

/// One attachment to a guest's agent.
#[derive(Clone)]
pub struct Agent(Arc<Attachment>);

impl Agent {
    /// Begins the handshake on a task of the current runtime, and returns at once. The workload's
    /// output continues from the greeting's `next_record`, and the execs of earlier attachments end.
    /// [`Agent::greeted`] waits for its new identity, if it has one.
    pub fn attach(channel: UnixStream, hello: Hello) -> (Agent, Events) {
        // Each `RandomState` has new random keys. Session 0 means "none".
        let id = RandomState::new().hash_one(()).max(1);
        let shared = Shared::spawn(Session::new(id, hello), channel);
        let agent = Agent(Arc::new(Attachment(shared)));
        (agent.clone(), Events { agent, finished: false })
    }

    fn shared(&self) -> &Shared {
        &self.0.0
    }

    /// Ends the attachment. Events not yet taken are left for the next one.
    pub fn detach(&self) {
        self.shared().close(AgentError::Detached);
    }

    /// Sets the guest's wall clock, as each attachment does. An emulated one stops during a pause.
    pub fn set_clock(&self) {
        self.shared().update(Session::send_clock);
    }

    /// Gives the guest something to answer, and returns a count that grows whenever it answers.
    pub fn ping(&self) -> u64 {
        self.shared().update(|session| {
            if session.link.backlog() == 0 {
                // Every agent confirms this, and it changes nothing.
                session.send(ToGuest::Acknowledge(0));
            }
            session.answers
        })
    }

    /// Waits for the guest to ask for memory, and gives the size that it wants in all. The request
    /// stands until it is answered.
    pub async fn wants_memory(&self) -> Result<u64, AgentError> {
        self.shared().until(|session| session.wanted_memory).await
    }

    /// The guest holds its workload back until it has this answer.
    pub fn answer_memory(&self, granted_bytes: u64, refusal: String) {
        self.shared().update(|session| {
            session.wanted_memory = None;
            session.send(ToGuest::Memory(Memory { granted_bytes, refusal }));
        });
    }

    /// Waits for the attachment to end, and says why it did.
    pub async fn closed(&self) -> AgentError {
        let Err(why) = self.shared().until(|_| None::<std::convert::Infallible>).await;
        why
    }

    /// Returns once the guest has answered the greeting.
    pub async fn greeted(&self) -> Result<(), AgentError> {
        match self.when_ready(|session| session.problem.clone()).await? {
            reason if reason.is_empty() => Ok(()),
            reason => Err(AgentError::Failed { code: CODE_SETUP_FAILED, reason }),
        }
    }

    /// Starts the workload, and returns once its program is executing. After a failure,
    /// [`Event::Exited`] reports the same cause.
    pub async fn start(
        &self,
        hostname: String,
        network: Option<GuestNetwork>,
        process: Process,
        setup: Setup,
    ) -> Result<(), AgentError> {
        let network = network.map(GuestNetwork::encode);
        let start = Start { hostname, network, process: Some(process), setup: Some(setup) };
        check_size(&start)?;
        self.when_ready(|session| session.send(ToGuest::Start(start))).await?;
        self.started(WORKLOAD).await
    }

    /// Queues a signal for the workload's main process, without waiting for the guest.
    pub async fn signal(&self, signal: i32) -> Result<(), AgentError> {
        if !(1..=MAX_SIGNAL).contains(&signal) {
            return Err(AgentError::UnknownSignal(signal.to_string()));
        }
        let send = |session: &mut Session| {
            (session.closed.is_none() && session.link.backlog() < MAX_BACKLOG / 2)
                .then(|| session.send(ToGuest::Signal(signal)))
        };
        self.shared().until(send).await
    }

    /// Feeds the workload, waiting while it does not read.
    pub async fn input(&self, input: Input) -> Result<(), AgentError> {
        self.feed(WORKLOAD, input).await
    }

    /// Starts another process beside the workload, whose environment, user and working directory
    /// are its defaults.
    pub async fn exec(&self, process: Process) -> Result<(ExecInput, ExecOutput), AgentError> {
        check_size(&process)?;
        let begin = |session: &mut Session| {
            if session.exec_count() >= MAX_EXECS {
                return Err(AgentError::TooManyExecs);
            }
            let stream = session.add_exec();
            session.send(ToGuest::Exec(Exec { stream, process: Some(process) }));
            session.grant_output(stream);
            Ok(stream)
        };
        let stream = self.when_ready(begin).await??;
        // Made before the wait, so that a caller who gives up leaves no process behind.
        let output = ExecOutput { agent: self.clone(), stream };
        self.started(stream).await?;
        Ok((ExecInput { agent: self.clone(), stream }, output))
    }

    async fn when_ready<T>(&self, act: impl FnOnce(&mut Session) -> T) -> Result<T, AgentError> {
        let mut act = Some(act);
        self.shared().until(|session| Some(act.take_if(|_| is_ready(session))?(session))).await
    }

    async fn started(&self, stream: u64) -> Result<(), AgentError> {
        self.shared().until(|session| session.stream(stream)?.started.clone()).await?
    }

    async fn feed(&self, stream: u64, input: Input) -> Result<(), AgentError> {
        let kind = match input {
            Input::CloseStdin => ToGuest::CloseStdin(stream),
            Input::Resize { rows, cols } => ToGuest::Resize(Resize { stream, rows, cols }),
            Input::Stdin(mut data) => {
                while !data.is_empty() {
                    self.shared().until(|session| send_chunk(session, stream, &mut data)).await??;
                }
                return Ok(());
            }
        };
        self.when_ready(|session| session.send(kind)).await
    }
}

fn is_ready(session: &Session) -> bool {
    session.welcomed && session.closed.is_none() && session.link.backlog() < BACKLOG
}

fn check_size(message: &impl Message) -> Result<(), AgentError> {
    let len = message.encoded_len();
    if len > MAX_PROCESS { Err(AgentError::TooLarge(len)) } else { Ok(()) }
}

/// Sends the front of `data`, or returns `None` if that has to wait.
fn send_chunk(
    session: &mut Session,
    stream: u64,
    data: &mut Bytes,
) -> Option<Result<(), AgentError>> {
    let ready = is_ready(session);
    let Some(process) = session.stream(stream) else { return Some(Err(AgentError::Ended)) };
    if process.is_over() {
        data.clear();
        return Some(Ok(()));
    }
    let len = data.len().min(process.stdin.chunk_len());
    (ready && process.stdin.spend(len)).then(|| {
        session.send(ToGuest::Stdin(Stdin { stream, data: data.split_to(len) }));
        Ok(())
    })
}

/// The workload's output and exit. While they are not taken, the workload's writes come to block.
pub struct Events {
    agent: Agent,
    finished: bool,
}

impl Events {
    /// Takes, and so acknowledges, the next event. `None` follows the exit, a detach, or the last
    /// event to arrive before the channel closed; see [`Agent::closed`]. Cancel-safe.
    pub async fn next(&mut self) -> Option<Event> {
        if self.finished {
            return None;
        }
        let take = |session: &mut Session| match session.closed {
            Some(AgentError::Detached) => None,
            _ => session.take_event(),
        };
        let event = self.agent.shared().until(take).await.ok();
        self.finished = !matches!(event, Some(Event::Output { .. }));
        event
    }
}

/// Dropping this closes the process's standard input.
pub struct ExecInput {
    agent: Agent,
    stream: u64,
}

impl ExecInput {
    /// Waits while the process does not read.
    pub async fn send(&self, input: Input) -> Result<(), AgentError> {
        self.agent.feed(self.stream, input).await
    }
}

impl Drop for ExecInput {
    fn drop(&mut self) {
        self.agent.shared().update(|session| {
            if session.stream(self.stream).is_some_and(|exec| !exec.is_over()) {
                session.send(ToGuest::CloseStdin(self.stream));
            }
        });
    }
}

/// Dropping this ends the process.
pub struct ExecOutput {
    agent: Agent,
    stream: u64,
}

impl ExecOutput {
    /// The next output, or the exit once there is no more. Cancel-safe.
    pub async fn next(&mut self) -> Result<ExecEvent, AgentError> {
        self.agent.shared().until(|session| session.take_exec_event(self.stream)).await
    }
}

impl Drop for ExecOutput {
    fn drop(&mut self) {
        self.agent.shared().update(|session| session.remove_exec(self.stream));
        self.agent.shared().wake_callers();
    }
}
