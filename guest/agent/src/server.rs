//! The agent's loop: the host's requests, the processes' output, and their exits.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Instant;

use ignite_channel::flow::{Allowance, MAX_CHUNK, WORKLOAD};
use ignite_proto::agent::guest_message::Kind as ToHost;
use ignite_proto::agent::host_message::Kind as FromHost;
use ignite_proto::agent::{Credit, Exited, Failed, Hello, Output, Process, Start, Welcome};
use rustix::event::{Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Signal, WaitOptions, kill_process_group, wait};

use crate::channel::{Channel, MAX_WORKLOADS};
use crate::child::Child;
use crate::exit::Exit;
use crate::failure::{Context, Failure};
use crate::growth::Growth;
use crate::park::Parked;
use crate::records::Records;
use crate::root::Root;
use crate::signals::{self, Signals};
use crate::workload::Workload;
use crate::{served, system};

struct Exec {
    child: Child,
    output_allowance: Allowance,
}

impl Exec {
    fn room(&self, channel: &Channel) -> usize {
        if channel.has_room() { self.output_allowance.chunk_len() } else { 0 }
    }
}

pub struct Server {
    channel: Channel,
    signals: Signals,
    parked: Option<Parked>,
    root: Option<Root>,
    /// `None` until the host asks for it.
    workload: Option<Result<Workload, Failure>>,
    records: Records,
    /// Whether this attachment has been told of the workload's exit.
    exit_sent: bool,
    execs: BTreeMap<u64, Exec>,
}

impl Server {
    pub fn new() -> Result<Self, Failure> {
        Ok(Self {
            signals: Signals::catch()?,
            channel: Channel::open()?,
            parked: None,
            root: None,
            workload: None,
            records: Records::default(),
            exit_sent: false,
            execs: BTreeMap::new(),
        })
    }

    /// Every step is cheap and none blocks, so each is simply tried on every wake-up.
    pub fn run(mut self) -> Result<Infallible, Failure> {
        loop {
            for message in self.channel.receive()? {
                self.handle(message);
            }
            self.signals.clear();
            self.reap();
            if let Some(bytes) = self.growth().and_then(Growth::request) {
                self.channel.send(ToHost::WantsMemory(bytes));
            }
            // Every stream gets a turn or none does, so a flood from one starves no other.
            let room = self.channel.has_room();
            self.serve_workload(room);
            self.serve_execs(room);
            self.report_exit();
            self.channel.flush();
            self.sleep()?;
        }
    }

    fn sleep(&self) -> Result<(), Failure> {
        let workload = self.workload.iter().flatten();
        let children = workload
            .map(|workload| (&workload.child, self.records.room() > 0))
            .chain(self.execs.values().map(|exec| (&exec.child, exec.room(&self.channel) > 0)));
        let mut fds = vec![self.channel.poll_fd(), self.signals.poll_fd()];
        let running = self.workload.iter().flatten().find(|it| it.child.exit.is_none());
        let growth = running.and_then(|it| it.growth.as_ref());
        fds.extend(growth.and_then(Growth::poll_fd));
        let mut busy = self.channel.has_room() && !self.records.all_sent();
        for (child, room) in children {
            fds.extend(child.poll_fds(room));
            busy |= room && child.is_draining();
        }
        let deadlines =
            [busy.then(Instant::now), self.channel.deadline(), growth.and_then(Growth::deadline)];
        let deadline = deadlines.into_iter().flatten().min();
        let timeout = deadline.map(|at| at.saturating_duration_since(Instant::now()));
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        match poll(&mut fds, timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR | Errno::NOMEM) => Ok(()),
            Err(error) => Err(error).cannot("wait for work"),
        }
    }

    fn child(&mut self, stream: u64) -> Option<&mut Child> {
        match stream {
            WORKLOAD => Some(&mut self.workload.as_mut()?.as_mut().ok()?.child),
            _ => Some(&mut self.execs.get_mut(&stream)?.child),
        }
    }

    fn running(&mut self) -> Option<(&mut Workload, &Root)> {
        let workload = self.workload.as_mut()?.as_mut().ok()?;
        Some(workload).filter(|workload| workload.child.exit.is_none()).zip(self.root.as_ref())
    }

    fn growth(&mut self) -> Option<&mut Growth> {
        self.running()?.0.growth.as_mut()
    }

    /// Messages for an unknown stream are dropped: they may have crossed with its exit.
    fn handle(&mut self, message: FromHost) {
        match message {
            FromHost::Hello(hello) => self.handle_hello(hello),
            FromHost::Clock(clock) => system::set_clock(clock.unix_nanos),
            FromHost::Start(start) => self.handle_start(start),
            FromHost::Exec(exec) => self.handle_exec(exec.stream, exec.process.unwrap_or_default()),
            FromHost::Acknowledge(next) => self.records.acknowledge(next),
            FromHost::Memory(memory) => {
                if let Some(growth) = self.growth() {
                    growth.answer(memory);
                }
            }
            FromHost::Signal(signal) => {
                self.running().into_iter().for_each(|(it, _)| it.signal(signal))
            }
            FromHost::Abandon(stream) => self.execs.remove(&stream).into_iter().for_each(abandon),
            FromHost::Credit(credit) => {
                if let Some(exec) = self.execs.get_mut(&credit.stream) {
                    exec.output_allowance.add(credit.amount);
                }
            }
            FromHost::Stdin(stdin) => match self.running().filter(|_| stdin.stream == WORKLOAD) {
                Some((workload, _)) => workload.queue_stdin(&stdin.data),
                None => {
                    self.child(stdin.stream).into_iter().for_each(|it| it.queue_stdin(&stdin.data))
                }
            },
            FromHost::CloseStdin(stream) => {
                self.child(stream).into_iter().for_each(Child::close_stdin);
            }
            FromHost::Resize(size) => {
                if let Some(child) = self.child(size.stream) {
                    child.resize(size.rows, size.cols);
                }
            }
        }
    }

    fn handle_hello(&mut self, Hello { next_record, new_identity, park }: Hello) {
        let mut renewed = (self.running().zip(new_identity))
            .map_or(Ok(()), |((workload, root), new)| workload.renew(new, root));
        if park && self.workload.is_none() && self.parked.is_none() {
            renewed = Parked::begin().map(|parked| self.parked = Some(parked));
        }
        let problem = renewed.err().map(|failure| failure.reason).unwrap_or_default();
        std::mem::take(&mut self.execs).into_values().for_each(abandon);
        if let Some(child) = self.child(WORKLOAD) {
            child.stdin_allowance = Allowance::default();
        }
        self.growth().into_iter().for_each(Growth::greet);
        self.exit_sent = false;
        let next_record = self.records.resume(next_record);
        self.channel.send(ToHost::Welcome(Welcome {
            next_record,
            problem,
            max_workloads: MAX_WORKLOADS,
        }));
    }

    /// A repeated request gets the first one's answer.
    fn handle_start(&mut self, start: Start) {
        let workload = self
            .workload
            .take()
            .unwrap_or_else(|| self.start_workload(start).inspect_err(|_| self.shut_down()));
        self.answer(WORKLOAD, workload.as_ref().map(drop).map_err(Failure::clone));
        self.workload = Some(workload);
    }

    fn start_workload(&mut self, start: Start) -> Result<Workload, Failure> {
        if let Some(parked) = self.parked.take() {
            parked.end(start.setup.as_ref().map_or(&[], |setup| &setup.entropy))?;
        }
        Workload::start(start, self.root.insert(Root::assemble()?))
    }

    fn handle_exec(&mut self, stream: u64, process: Process) {
        let is_detached = process.detach;
        let started = (self.running().ok_or_else(|| Failure::new("the workload is not running")))
            .and_then(|(workload, root)| workload.exec(process, root));
        self.answer(stream, started.as_ref().map(drop).map_err(Failure::clone));
        if let Ok(mut child) = started {
            // From here on it is nobody's, and is reaped like any orphan.
            child.exit = is_detached.then(|| Exit::of(ExitStatus::default()));
            self.execs.insert(stream, Exec { child, output_allowance: Allowance::default() });
        }
    }

    fn answer(&mut self, stream: u64, started: Result<(), Failure>) {
        self.channel.send(match started {
            Ok(()) => ToHost::Started(stream),
            Err(Failure { code, reason }) => ToHost::Failed(Failed { stream, code, reason }),
        });
    }

    fn reap(&mut self) {
        let was_running = self.running().is_some();
        while self.reap_one(WaitOptions::NOHANG | WaitOptions::UNTRACED) {}
        if was_running && self.running().is_none() {
            self.shut_down();
        }
    }

    /// Collects any child, orphans included, and says whether there was one.
    fn reap_one(&mut self, options: WaitOptions) -> bool {
        let Ok(Some((pid, status))) = wait(options) else { return false };
        let status = ExitStatus::from_raw(status.as_raw());
        let is_it = |child: &Child| child.pid == pid && child.exit.is_none();
        if let Some((workload, _)) = self.running().filter(|(workload, _)| is_it(&workload.child)) {
            workload.changed(status);
        } else if let Some(exec) = self.execs.values_mut().find(|exec| is_it(&exec.child)) {
            exec.child.exit = status.stopped_signal().is_none().then(|| Exit::of(status));
        }
        true
    }

    /// Ends every process and closes the disk. Their output stays in the pipes, to be drained.
    fn shut_down(&mut self) {
        self.root.iter_mut().for_each(|root| served::finish(std::mem::take(&mut root.served)));
        signals::kill_all();
        while self.reap_one(WaitOptions::empty()) {}
        if let Some(root) = self.root.take() {
            root.seal();
        }
    }

    fn serve_workload(&mut self, room: bool) {
        let Some(Ok(Workload { child, .. })) = &mut self.workload else { return };
        feed(child, WORKLOAD, &mut self.channel);
        for stderr in child.turns() {
            if let Some(data) = child.read(stderr, self.records.room()) {
                self.records.push(stderr, data);
            }
        }
        let mut turn = if room { MAX_CHUNK } else { 0 };
        while turn > 0
            && let Some(record) = self.records.next_unsent()
        {
            turn = turn.saturating_sub(record.data.len());
            self.channel.send(ToHost::Record(record));
        }
    }

    fn serve_execs(&mut self, room: bool) {
        for (&stream, exec) in &mut self.execs {
            feed(&mut exec.child, stream, &mut self.channel);
            if !room {
                continue;
            }
            for stderr in exec.child.turns() {
                if let Some(data) = exec.child.read(stderr, exec.output_allowance.chunk_len()) {
                    exec.output_allowance.spend(data.len());
                    self.channel.send(ToHost::Output(Output { stream, stderr, data }));
                }
            }
        }
        self.execs.retain(|&stream, exec| {
            let Some(Exit { code, reason }) = exec.child.finished().cloned() else { return true };
            self.channel.send(ToHost::Exited(Exited { stream, code, reason }));
            false
        });
    }

    fn report_exit(&mut self) {
        // The host destroys the machine on this news, so the execs that can finish go first.
        let execs_busy = self.execs.values().any(|exec| exec.output_allowance.chunk_len() > 0);
        if self.exit_sent || execs_busy || !self.records.all_sent() {
            return;
        }
        let exit = match &self.workload {
            Some(Ok(workload)) => workload.child.finished().cloned(),
            Some(Err(failure)) => Some(Exit { code: failure.code, reason: failure.reason.clone() }),
            None => None,
        };
        if let Some(Exit { code, reason }) = exit {
            self.channel.send(ToHost::Exited(Exited { stream: WORKLOAD, code, reason }));
            self.exit_sent = true;
        }
    }
}

fn feed(child: &mut Child, stream: u64, channel: &mut Channel) {
    if let Some(amount) = child.feed() {
        channel.send(ToHost::Credit(Credit { stream, amount }));
    }
}

/// Kills the exec's process group. Closing its terminal hangs up on the rest of its session.
fn abandon(exec: Exec) {
    if exec.child.exit.is_none() {
        let _ = kill_process_group(exec.child.pid, Signal::KILL);
    }
}
