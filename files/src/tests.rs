//! A real server on a real folder, over sockets.

use std::fs::{self, File};
use std::io::{Read, Write as _};
use std::os::fd::AsFd;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use ignite_proto::files::{
    Change, Hello, Lock, Make, Open, Range, Reply, Request, Response, Target, Write, change,
    request::Operation, response::Kind,
};
use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::frame::{self, Frames};
use crate::{Folder, Policy, Server, hand_over};

const OPEN: Open = Open { handle: 1, access: libc::O_RDWR as u32 };

struct Guest {
    control: UnixStream,
    socket: UnixStream,
    frames: Frames,
    last_id: u64,
    changes: Vec<Change>,
}

fn at(path: &str) -> Target {
    Target { path: path.to_owned().into(), ..Target::default() }
}

fn held(path: &str) -> Target {
    Target { handle: OPEN.handle, ..at(path) }
}

impl Guest {
    fn of(root: &Path, read_only: bool) -> Self {
        let root = File::open(root).unwrap().into();
        let folder = Folder::new(root, "/proc/self/fd".into(), Policy::User, read_only).unwrap();
        let (control, theirs) = UnixStream::pair().unwrap();
        thread::spawn(move || Server::new(folder).unwrap().run(theirs.into()));
        let socket = control.try_clone().unwrap();
        let mut guest =
            Self { control, socket, frames: Frames::default(), last_id: 0, changes: Vec::new() };
        guest.connect();
        guest
    }

    fn connect(&mut self) {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        hand_over(&self.control, &[theirs.as_fd()]).unwrap();
        self.socket = ours;
        self.frames.keep_last(0);
        let last_change = self.changes.last().map_or(0, |it| it.number);
        let operation = Some(Operation::Hello(Hello { token: 7, last_change }));
        self.socket
            .write_all(&frame::whole(&Request { operation, ..Request::default() }, &[]))
            .unwrap();
        while self.next().0 != Kind::Welcome(7) {}
    }

    fn next(&mut self) -> (Kind, Vec<u8>) {
        loop {
            if let Some((response, data)) = self.frames.take::<Response>().unwrap() {
                let kind = response.kind.unwrap();
                if let Kind::Change(change) = &kind {
                    self.changes.push(change.clone());
                }
                return (kind, data.to_vec());
            }
            let len = self.socket.read(self.frames.room()).unwrap();
            assert!(len > 0);
            self.frames.fill(len);
        }
    }

    fn call(&mut self, target: Target, name: &str, operation: Operation) -> (Reply, Vec<u8>) {
        self.last_id += 1;
        let (id, name) = (self.last_id, name.to_owned().into());
        let request =
            Request { id, oldest: id, target: Some(target), name, operation: Some(operation) };
        self.socket.write_all(&frame::whole(&request, b"line\n")).unwrap();
        loop {
            if let (Kind::Reply(reply), data) = self.next() {
                return (reply, data);
            }
        }
    }

    fn error(&mut self, target: Target, name: &str, operation: Operation) -> i32 {
        self.call(target, name, operation).0.error
    }
}

fn make(mode: u32, open: Option<Open>) -> Operation {
    Operation::Make(Make { mode, open, ..Make::default() })
}

#[test]
fn a_request_that_is_sent_again_takes_effect_once_and_missed_changes_are_told() {
    let root = ignite_seeded::folder();
    let mut guest = Guest::of(root.path(), false);
    assert_eq!(guest.error(at(""), "log", make(libc::S_IFREG | 0o644, Some(OPEN))), 0);
    let append = Operation::Write(Write { appends: true, ..Write::default() });
    assert_eq!(guest.error(held("log"), "", append.clone()), 0);
    guest.socket.shutdown(std::net::Shutdown::Both).unwrap();
    fs::rename(root.path().join("log"), root.path().join("moved")).unwrap();
    guest.connect();
    guest.last_id -= 1;
    assert_eq!(guest.error(held("log"), "", append), 0);
    assert_eq!(guest.error(at(""), "log", Operation::Stat(true)), libc::ENOENT);
    assert_eq!(fs::read(root.path().join("moved")).unwrap(), b"line\n");
    // None is of the guest's own work.
    let told =
        Vec::from_iter(guest.changes.iter().map(|it| (it.kind(), &it.name[..], &it.new_name[..])));
    assert_eq!(told, [(change::Kind::Renamed, &b"log"[..], &b"moved"[..])]);
}

#[test]
fn a_folder_that_is_swapped_for_a_link_never_leads_out() {
    let top = ignite_seeded::folder();
    let (root, is_done) = (top.path().join("root"), AtomicBool::new(false));
    fs::create_dir_all(root.join("a")).unwrap();
    fs::write(root.join("a/f"), "inside").unwrap();
    fs::write(top.path().join("f"), "outside").unwrap();
    symlink("..", root.join("b")).unwrap();
    let mut guest = Guest::of(&root, false);
    let read = thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::SeqCst) {
                renameat_with(CWD, root.join("a"), CWD, root.join("b"), RenameFlags::EXCHANGE)
                    .unwrap();
                thread::sleep(Duration::from_micros(20));
            }
        });
        let (mut read, mut refused) = (Vec::new(), 0);
        while read.len() < 200 || refused < 200 {
            match guest.error(at("a/f"), "", Operation::Open(OPEN)) {
                0 => read.push(
                    guest
                        .call(
                            held(""),
                            "",
                            Operation::Read(Range { length: 9, ..Range::default() }),
                        )
                        .1,
                ),
                _ => refused += 1,
            }
        }
        is_done.store(true, Ordering::SeqCst);
        read
    });
    assert!(read.iter().all(|it| it == b"inside"));
}

#[test]
fn two_guests_meet_at_a_lock_and_a_reader_changes_nothing() {
    let root = ignite_seeded::folder();
    fs::write(root.path().join("f"), "kept").unwrap();
    let [mut writer, mut reader] = [false, true].map(|read_only| Guest::of(root.path(), read_only));
    let lock = |kind: i32, first, last| {
        Operation::Lock(Lock { owner: 2, kind: kind as u32, first, last, ..Lock::default() })
    };
    assert_eq!(writer.error(at("f"), "", Operation::Open(OPEN)), 0);
    assert_eq!(writer.error(held("f"), "", lock(libc::F_WRLCK, 0, 9)), 0);
    assert_eq!(reader.error(at("f"), "", Operation::Open(OPEN)), libc::EROFS);
    assert_eq!(reader.error(at(""), "f", Operation::Remove(false)), libc::EROFS);
    assert_eq!(reader.error(at("f"), "", Operation::Open(Open { access: 0, ..OPEN })), 0);
    assert_eq!(reader.error(held("f"), "", lock(libc::F_RDLCK, 9, 20)), libc::EAGAIN);
    assert_eq!(reader.error(held("f"), "", lock(libc::F_RDLCK, 10, 20)), 0);
    assert_eq!(writer.error(Target { handle: 2, ..at("f") }, "", Operation::Close(true)), 0);
    assert_eq!(reader.error(held("f"), "", lock(libc::F_RDLCK, 0, 20)), 0);
}

#[test]
fn a_guests_own_open_hides_no_change_and_its_locks_have_a_limit() {
    let root = ignite_seeded::folder();
    fs::write(root.path().join("f"), "").unwrap();
    let mut guest = Guest::of(root.path(), false);
    for _ in 0..200 {
        fs::remove_file(root.path().join("f"))
            .and_then(|()| fs::write(root.path().join("f"), ""))
            .unwrap();
        assert_eq!(guest.error(at("f"), "", Operation::Open(OPEN)), 0);
    }
    assert_eq!(guest.changes.iter().filter(|it| it.kind() == change::Kind::Created).count(), 200);

    let mut lock = |kind: i32, first, last| {
        let lock = Lock { owner: 2, kind: kind as u32, first, last, ..Lock::default() };
        guest.error(held("f"), "", Operation::Lock(lock))
    };
    let taken = (0..).step_by(2).take_while(|at| lock(libc::F_WRLCK, *at, *at) == 0).count();
    assert_eq!((taken, lock(libc::F_WRLCK, 1, 1)), (4096, libc::ENOLCK));
    assert_eq!([lock(libc::F_UNLCK, 0, 9), lock(libc::F_WRLCK, 1, 1)], [0, 0]);
}
