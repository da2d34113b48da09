//! `fork` and `execve`, reporting which step failed.

use std::convert::Infallible;
use std::ffi::{CString, c_char};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::ptr;

use rustix::pipe::{PipeFlags, pipe_with};
use rustix::process::{Gid, Pid, Uid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};
use rustix::{process, stdio};

use crate::command::Command;
use crate::failure::{Context, Failure, quote};
use crate::signals;

const STEP_STDIO: u8 = 0;
const STEP_WORKDIR: u8 = 1;
const STEP_USER: u8 = 2;
const STEP_EXEC: u8 = 3;

/// Starts `command` in a session of its own, and returns once its program is executing. A child
/// that failed is left to be reaped like any orphan.
pub fn spawn(command: &Command, stdio: &[OwnedFd; 3], tty: bool) -> Result<Pid, Failure> {
    let (report_reader, report_writer) = pipe_with(PipeFlags::CLOEXEC).cannot("make a pipe")?;
    // SAFETY: the agent has one thread, so the child may do all that the parent could.
    let pid = unsafe { libc::fork() };
    if pid < 0 {
        return Err(io::Error::last_os_error()).cannot("start a process");
    }
    let Some(pid) = Pid::from_raw(pid) else {
        let Err((step, error)) = become_program(command, stdio, tty);
        let errno = error.raw_os_error().and_then(|errno| u8::try_from(errno).ok());
        let _ = rustix::io::write(&report_writer, &[step, errno.unwrap_or(0)]);
        // SAFETY: `_exit` has no preconditions, and runs none of the parent's clean-up.
        unsafe { libc::_exit(1) }
    };
    drop(report_writer);
    let mut report = Vec::new();
    File::from(report_reader).read_to_end(&mut report).cannot("hear from a new process")?;
    let [step, errno] = report[..] else { return Ok(pid) };
    let error = io::Error::from_raw_os_error(errno.into());
    match step {
        STEP_STDIO => Err(error).cannot("connect the process's standard streams"),
        STEP_WORKDIR => {
            let workdir = quote(&command.workdir.to_string_lossy());
            Err(error).cannot(format_args!("enter the working directory {workdir}"))
        }
        STEP_USER => Err(error).cannot(format_args!("become user {}", command.user.uid)),
        _ => Err(command.refused(error)),
    }
}

fn become_program(
    command: &Command,
    stdio: &[OwnedFd; 3],
    tty: bool,
) -> Result<Infallible, (u8, io::Error)> {
    let at = |step| move |errno: rustix::io::Errno| (step, errno.into());
    signals::restore_defaults();
    connect(stdio, tty).map_err(at(STEP_STDIO))?;
    process::chdir(&command.workdir).map_err(at(STEP_WORKDIR))?;
    become_user(command).map_err(at(STEP_USER))?;
    let (argv, env) = (pointers(&command.argv), pointers(&command.env));
    // SAFETY: both arrays end in a null pointer, and point to strings that `command` keeps alive.
    unsafe { libc::execve(command.program.as_ptr(), argv.as_ptr(), env.as_ptr()) };
    Err((STEP_EXEC, io::Error::last_os_error()))
}

fn connect([stdin, stdout, stderr]: &[OwnedFd; 3], tty: bool) -> rustix::io::Result<()> {
    process::setsid()?;
    if tty {
        process::ioctl_tiocsctty(stdin)?;
    }
    stdio::dup2_stdin(stdin)?;
    stdio::dup2_stdout(stdout)?;
    stdio::dup2_stderr(stderr)
}

fn become_user(Command { user, .. }: &Command) -> rustix::io::Result<()> {
    let (uid, gid) = (Uid::from_raw(user.uid), Gid::from_raw(user.gid));
    set_thread_groups(&user.groups.iter().copied().map(Gid::from_raw).collect::<Vec<_>>())?;
    set_thread_res_gid(gid, gid, gid)?;
    set_thread_res_uid(uid, uid, uid)
}

fn pointers(strings: &[CString]) -> Vec<*const c_char> {
    strings.iter().map(|string| string.as_ptr()).chain([ptr::null()]).collect()
}
