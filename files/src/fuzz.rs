//! A fuzz target: a guest's requests, which must neither change nor show anything outside the folder.

use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ignite_proto::files::{
    Lock, Make, Open, Range, Rename, Request, SetAttributes, Target, Time, Write,
    request::Operation,
};
use ignite_seeded::{Input, join};
use prost::Message;

use crate::{Folder, Policy, Server};

pub const TARGET: ignite_seeded::Target = ignite_seeded::Target { name: "files", seeds, run };

const SECRET: &[u8] = b"for no guest's eyes";
/// How many times the requests may say `..`. The folder is deeper than that in this run's own.
const MAX_CLIMBS: usize = 4;
const MAX_BYTES: u64 = 1 << 20;

/// Even if the server had a hole, such a request could reach nothing but this run's own files.
fn is_contained(request: &Request) -> bool {
    let is_relative = |target: &Target| !target.path.starts_with(b"/");
    let is_modest = match &request.operation {
        Some(Operation::Make(make)) => !make.link.starts_with(b"/"),
        Some(Operation::Link(target)) => is_relative(target),
        Some(Operation::Rename(to)) => {
            to.folder.iter().all(is_relative) && !to.name.starts_with(b"/")
        }
        Some(Operation::Allocate(range)) => range.length < MAX_BYTES,
        _ => true,
    };
    is_modest && request.target.iter().all(is_relative) && !request.name.starts_with(b"/")
}

/// It opens each folder up as it goes, since a request may leave one that only root could empty.
fn walk(path: &Path, except: &Path, all: &mut Vec<(PathBuf, fs::Metadata)>) {
    let Some(found) = fs::symlink_metadata(path).ok().filter(|_| path != except) else { return };
    if found.is_dir() {
        if found.mode() & 0o700 != 0o700 {
            let _ = fs::set_permissions(path, Permissions::from_mode(0o700));
        }
        fs::read_dir(path)
            .into_iter()
            .flatten()
            .flatten()
            .for_each(|it| walk(&it.path(), except, all));
    }
    all.push((path.into(), found));
}

fn describe(top: &Path, except: &Path) -> Vec<(PathBuf, [i64; 5])> {
    let mut all = Vec::new();
    walk(top, except, &mut all);
    let facts = |it: fs::Metadata| {
        [it.mode().into(), it.len() as i64, it.nlink() as i64, it.ctime(), it.ctime_nsec()]
    };
    all.into_iter().map(|(path, found)| (path, facts(found))).collect()
}

fn run(input: &[u8]) -> bool {
    let requests =
        Input(input).pieces().map(|piece| Request::decode(piece).ok().filter(is_contained));
    let climbs = input.windows(2).filter(|pair| pair == b"..").count();
    let Some(requests) = requests.collect::<Option<Vec<_>>>().filter(|_| climbs <= MAX_CLIMBS)
    else {
        return false;
    };
    let (top, scratch) = (ignite_seeded::folder(), ignite_seeded::folder());
    let parent = top.path().join("d/".repeat(4 * MAX_CLIMBS));
    let root = parent.join("root");
    fs::create_dir_all(&root).unwrap();
    fs::write(parent.join("f"), SECRET).unwrap();
    symlink("..", root.join("u")).unwrap();
    symlink("../f", root.join("l")).unwrap();
    let before = describe(top.path(), &root);

    let opened = File::open(&root).unwrap().into();
    let folder = Folder::new(opened, "/proc/self/fd".into(), Policy::User, false).unwrap();
    let (mut server, replies) = (Server::new(folder).unwrap(), scratch.path().join("replies"));
    server.connect(Arc::new(File::create(&replies).unwrap()));
    requests.iter().for_each(|request| server.handle(request, b"written"));

    assert_eq!(describe(top.path(), &root), before);
    let mut said = Vec::new();
    File::open(replies).unwrap().read_to_end(&mut said).unwrap();
    assert!(!said.windows(SECRET.len()).any(|it| it == SECRET));
    let mut inside = Vec::new();
    walk(&root, &parent, &mut inside);
    for (path, found) in inside {
        let is_device = found.file_type().is_block_device() || found.file_type().is_char_device();
        assert!(!is_device && (found.is_dir() || found.mode() & 0o6000 == 0), "{path:?}");
    }
    true
}

fn seeds() -> Vec<Vec<u8>> {
    use Operation as Op;
    let at = |path: &'static str| Target { path: path.into(), ..Target::default() };
    let held = Target { handle: 1, ..Target::default() };
    let open = Open { handle: 1, access: libc::O_RDWR as u32 };
    let make = |mode, open| Op::Make(Make { mode, open, link: "f".into(), ..Make::default() });
    let range = Range { offset: 0, length: 100, flags: 0 };
    let set = Op::Set(SetAttributes {
        mode: Some(0o6755),
        uid: Some(7),
        size: Some(3),
        modified: Some(Time { seconds: 1, nanos: 0 }),
        ..SetAttributes::default()
    });
    let rename = |folder| Op::Rename(Rename { folder: Some(folder), name: "g".into(), flags: 0 });
    let lock = Lock { owner: 2, kind: libc::F_WRLCK as u32, last: 9, ..Lock::default() };
    let plain = vec![
        (at(""), "a", make(libc::S_IFDIR | 0o755, None)),
        (at("a"), "f", make(libc::S_IFREG | 0o4755, Some(open))),
        (held.clone(), "", Op::Write(Write::default())),
        (held.clone(), "", Op::Read(range)),
        (held.clone(), "", Op::Allocate(range)),
        (held.clone(), "", Op::Lock(lock)),
        (at("a/f"), "", set.clone()),
        (at("a/f"), "user.a", Op::SetXattr(0)),
        (at("a/f"), "", Op::ListXattrs(true)),
        (at("a"), "c", make(libc::S_IFCHR | 0o600, None)),
        (at("a"), "s", make(libc::S_IFLNK, None)),
        (at("a"), "", Op::List(0)),
        (at("a"), "f", rename(at(""))),
        (at(""), "g", Op::Remove(false)),
        (held.clone(), "", Op::Close(true)),
    ];
    let through_links = vec![
        (at("l"), "", Op::Open(open)),
        (at("u/f"), "", Op::Open(open)),
        (at("l"), "", set.clone()),
        (at("l"), "user.a", Op::SetXattr(0)),
        (at("u"), "n", make(libc::S_IFREG | 0o644, Some(open))),
        (at(""), "l", make(libc::S_IFREG | 0o644, Some(open))),
        (at(""), "h", Op::Link(at("l"))),
        (at("h"), "", Op::Open(open)),
        (held.clone(), "", Op::Read(range)),
        (at(""), "h", rename(at("u"))),
    ];
    let by_climbing = vec![
        (at("../f"), "", Op::Open(open)),
        (held, "", Op::Read(range)),
        (at(""), "../f", Op::Remove(false)),
        (at(".."), "", set),
    ];
    let encode = |(id, (target, name, operation)): (u64, (Target, &'static str, Op))| {
        let (target, operation) = (Some(target), Some(operation));
        Request { id, oldest: 0, target, name: name.into(), operation }.encode_to_vec()
    };
    [plain, through_links, by_climbing].map(|steps| join((1..).zip(steps).map(encode))).into()
}

#[test]
fn no_mutated_request_reaches_outside_the_folder() {
    TARGET.check(300);
}
