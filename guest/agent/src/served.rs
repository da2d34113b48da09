//! Mounts whose files come over a port: a host's paths, and volumes that another VM has.
//!
//! Each has a process beside the agent, with a mount of its own that the workload gets a copy of.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use ignite_files::frame::MAX_DATA;
use ignite_fuse::{CONTENT, Source};
use ignite_proto::agent::Mount;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use rustix::mount::{OpenTreeFlags, open_tree};

use crate::tools::PROGRAM;

/// The kernel may add a port a moment after it starts us.
const PORT_WAIT: Duration = Duration::from_secs(60);
/// For what was written through a mapping to reach its server. With the trim, it is within the time
/// that the host gives a guest to close its disks.
const FINISH_TIME: Timespec = Timespec { tv_sec: 3, tv_nsec: 0 };

pub struct Served {
    pub port: u32,
    /// A mount that is attached to nothing yet.
    pub tree: OwnedFd,
    lifeline: ChildStdin,
    /// It closes when the process ends.
    output: ChildStdout,
}

fn folder_of(port: u32) -> PathBuf {
    format!("/files/{port}").into()
}

/// In the agent's own namespaces. It returns once the server has answered.
pub fn start(port: u32, asked: &Mount) -> io::Result<Served> {
    let mut command = Command::new(PROGRAM);
    command.args(["mount-served", &port.to_string(), &asked.is_volume.to_string()]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let (lifeline, mut output) =
        child.stdin.take().zip(child.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
    output.read_exact(&mut [0]).map_err(|_| io::Error::other("it needs a kernel with FUSE"))?;
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    let tree = open_tree(CWD, folder_of(port).join(CONTENT), flags)?;
    Ok(Served { port, tree, lifeline, output })
}

impl Served {
    /// In the workload's root, once every mount is in place.
    pub fn begin(&self) {
        let _ = (&self.lifeline).write_all(b".");
        if let Ok(stat) = statx(&self.tree, "", AtFlags::EMPTY_PATH, StatxFlags::empty()) {
            let setting = format!(
                "/sys/class/bdi/{}:{}/read_ahead_kb",
                stat.stx_dev_major, stat.stx_dev_minor
            );
            let _ = fs::write(setting, (MAX_DATA >> 10).to_string());
        }
    }
}

/// Once the workload has ended.
pub fn finish(all: Vec<Served>) {
    let outputs = Vec::from_iter(all.into_iter().map(|served| served.output));
    let _ = outputs.iter().try_for_each(|output| {
        poll(&mut [PollFd::new(output, PollFlags::IN)], Some(&FINISH_TIME))
            .ok()
            .filter(|ready| *ready > 0)
            .map(drop)
    });
}

/// The process's own program. It writes a byte once the mount is there.
pub fn run(port: &str, is_volume: bool, out: &mut impl Write) -> io::Result<()> {
    let port = port.parse().map_err(io::Error::other)?;
    let (at, source) = (folder_of(port), if is_volume { Source::Volume } else { Source::Host });
    // The workload's files would go with it.
    let _ = fs::write("/proc/self/oom_score_adj", "-1000");
    fs::create_dir_all(&at)?;
    let (port, device) = (open_port(port)?, ignite_fuse::mount(&at, source)?);
    out.write_all(b".").and_then(|()| out.flush())?;
    ignite_fuse::serve(device, &at, port.into(), io::stdin().as_fd().try_clone_to_owned()?, source)
}

fn open_port(port: u32) -> io::Result<File> {
    let (began, ending) = (Instant::now(), format!("p{port}"));
    while began.elapsed() < PORT_WAIT {
        let is_it = |name: &str| name.starts_with("vport") && name.ends_with(&ending);
        let mut devices = fs::read_dir("/dev")?.flatten();
        if let Some(path) = devices.find(|it| it.file_name().to_str().is_some_and(is_it)).map(|it| it.path())
            // Its node is there a moment before the port is.
            && let Ok(file) = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(&path)
        {
            return fs::remove_file(path).map(|()| file);
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    Err(io::Error::other(format!("the port {port} did not appear")))
}
