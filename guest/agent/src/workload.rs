//! The workload, in namespaces and a cgroup of its own, and the processes that are started beside it.

use std::fs::{self, File};
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use ignite_proto::agent::{NewIdentity, Process, Start};
use rustix::io::Errno;
use rustix::process::Pid;
use rustix::thread::UnshareFlags;

use crate::child::Child;
use crate::command::{self, Command};
use crate::etc::Etc;
use crate::exit::Exit;
use crate::failure::{Context, Failure, quote};
use crate::growth::Growth;
use crate::reaper::Reaper;
use crate::root::{self, Root};
use crate::spawn::Entry;
use crate::system::{self, Identity};
use crate::unhandled::Unhandled;
use crate::{cgroup, mounts, namespace, served, signals, tools, user};

pub struct Workload {
    /// The first process: the program, or the reaper before it.
    pub child: Child,
    pub growth: Option<Growth>,
    program: Pid,
    reaper: Option<Reaper>,
    /// If the program is PID 1.
    unhandled: Option<Unhandled>,
    process: Process,
    identity: Identity,
    etc: Etc,
    /// A kernel of the user's own may lack either.
    has_cgroup: bool,
    has_pid_namespace: bool,
}

impl Workload {
    pub fn start(start: Start, root: &mut Root) -> Result<Self, Failure> {
        let (setup, process) = (start.setup.unwrap_or_default(), start.process.unwrap_or_default());
        let identity = system::configure(&start.hostname, start.network, &setup)?;
        let limits = setup.limits.unwrap_or_default();
        let cgroup = cgroup::create(limits)?;
        let growth = setup.limits.and_then(Growth::start);
        let reaper = (!setup.no_init).then(Reaper::new).transpose().cannot("prepare a reaper")?;
        for (port, asked) in setup.mounts.iter().filter_map(|asked| Some((asked.port?, asked))) {
            let started = served::start(port, asked);
            root.served.push(started.cannot(format_args!("mount {}", quote(&asked.target)))?);
        }

        let _visit = root.visit()?;
        let etc = Etc::new(&setup);
        etc.write(&identity)?;
        mounts::add(&setup, &mut root.disks, &root.served)?;
        if !setup.mounts.is_empty() {
            etc.write(&identity)?;
        }
        let workdir = command::workdir(&process);
        fs::create_dir_all(&workdir)
            .cannot(format_args!("create the working directory {}", quote(&workdir)))?;
        mounts::protect(&setup)?;
        root.served.iter().for_each(served::Served::begin);
        root::replace_console(process.tty).cannot("replace /dev/console")?;

        let has_pid_namespace = match namespace::create(UnshareFlags::NEWPID) {
            Err(Errno::INVAL) => false,
            created => created.map(|()| true).cannot("make a PID namespace")?,
        };
        let enter = || enter_first(cgroup.as_ref(), limits.cpus);
        let entry = Entry { enter: &enter, reaper: reaper.as_ref() };
        let child = Child::start(&prepare(&process, &identity)?, &process, entry)?;
        Ok(Self {
            program: reaper.as_ref().and_then(Reaper::workload).unwrap_or(child.pid),
            unhandled: (setup.no_init && has_pid_namespace).then(|| Unhandled::new(child.pid)),
            has_cgroup: cgroup.is_some(),
            child,
            growth,
            reaper,
            process,
            identity,
            etc,
            has_pid_namespace,
        })
    }

    pub fn exec(&self, process: Process, root: &Root) -> Result<Child, Failure> {
        if tools::is_tool(&process) {
            let process = Process { env: tools::environment(root), ..process };
            let entry = Entry { enter: &|| Ok(()), reaper: None };
            return Child::start(&prepare(&process, &self.identity)?, &process, entry);
        }
        let first = self.child.pid;
        let open = |kind| namespace::open(first, kind);
        let pids = self.has_pid_namespace.then(|| open("pid")).transpose();
        let cgroup = self.has_cgroup.then(|| io::Result::Ok((cgroup::of(first)?, open("cgroup")?)));
        let (pids, cgroup) =
            pids.and_then(|pids| Ok((pids, cgroup.transpose()?))).cannot("find the workload")?;

        let _visit = root.visit()?;
        pids.iter().try_for_each(namespace::join).cannot("join the workload")?;
        let enter = || {
            let Some((members, view)) = &cgroup else { return Ok(()) };
            cgroup::join(members).and_then(|()| namespace::join(view))
        };
        let process = command::inherit(process, &self.process);
        let entry = Entry { enter: &enter, reaper: None };
        Child::start(&prepare(&process, &self.identity)?, &process, entry)
    }

    pub fn renew(&mut self, new_identity: NewIdentity, root: &Root) -> Result<(), Failure> {
        if !self.identity.renew(new_identity)? {
            return Ok(());
        }
        let _visit = root.visit()?;
        self.etc.write(&self.identity)
    }

    pub fn signal(&mut self, signal: i32) {
        self.unhandled.iter_mut().for_each(|unhandled| unhandled.expect(signal));
        signals::send(self.program, signal);
    }

    pub fn queue_stdin(&mut self, data: &[u8]) {
        if let Some(unhandled) = &mut self.unhandled {
            self.child.signals_typed(data).into_iter().for_each(|signal| unhandled.expect(signal));
        }
        self.child.queue_stdin(data);
    }

    /// The first process has stopped or ended.
    pub fn changed(&mut self, status: ExitStatus) {
        if status.stopped_signal().is_some() {
            return self.unhandled.iter_mut().for_each(Unhandled::judge);
        }
        let cause = self.unhandled.as_ref().and_then(|unhandled| unhandled.cause);
        let reported = self.reaper.as_ref().and_then(Reaper::status);
        // Nothing but a call of `reboot` ends PID 1 with either of these; see reboot(2).
        let mut exit = match status.signal().filter(|_| self.has_pid_namespace) {
            Some(signal @ libc::SIGINT) => Exit::by(signal, "the guest powered off, or halted"),
            Some(signal @ libc::SIGHUP) => Exit::by(signal, "the guest rebooted"),
            _ => Exit::of(cause.map(ExitStatus::from_raw).or(reported).unwrap_or(status)),
        };
        exit.note_oom_kill(
            self.program,
            self.growth.as_ref().and_then(|it| it.obstacle.as_deref()),
        );
        self.child.exit = Some(exit);
    }
}

fn prepare(process: &Process, identity: &Identity) -> Result<Command, Failure> {
    let groups = process.confinement.as_ref().map_or(&[][..], |it| &it.groups);
    Command::new(process, user::look_up(&process.user, groups)?, &identity.hostname)
}

/// In the first process, since these filesystems show the namespaces of whoever mounts them.
fn enter_first(cgroup: Option<&File>, cpus: u32) -> io::Result<()> {
    rustix::mount::mount("proc", "/proc", "proc", root::INERT, None)?;
    if let Some(members) = cgroup {
        cgroup::join(members)?;
        namespace::create(UnshareFlags::NEWCGROUP)?;
        rustix::mount::mount("cgroup", "/sys/fs/cgroup", "cgroup2", root::INERT, None)?;
        cgroup::show_cpus(cpus);
    }
    Ok(())
}
