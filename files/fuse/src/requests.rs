//! From the kernel's requests to calls on the server.

use bytes::Bytes;
use ignite_proto::files::{
    Attributes, Make, Open, Range, Rename, SetAttributes, Target, Time, Write, request::Operation,
};

use crate::client::{Call, Client};
use crate::kernel::{self, Arguments, Header};
use crate::tree::{NodeId, ROOT, TOP};
use crate::{CONTENT, Source};

const WRITE_FROM_CACHE: u32 = 1;
const WRITE_DROPS_SETUID: u32 = 4;

impl Client {
    pub fn take_request(&mut self, request: &Bytes) {
        let mut arguments = Arguments(request);
        let header = arguments.header();
        if !self.answer_replay(header, arguments)
            && !self.answer_here(header, arguments)
            && let Some(call) = self.translate(header, arguments, request)
        {
            self.call(call);
        }
    }

    /// Returns false if it is a matter for the server.
    fn answer_here(&mut self, header: Header, mut arguments: Arguments<'_>) -> bool {
        let (unique, device) = (header.unique, self.device.clone());
        match header.opcode {
            kernel::INIT => _ = device.answer(unique, &kernel::init(arguments)),
            kernel::FORGET => self.forget(header.node, arguments.u64()),
            kernel::BATCH_FORGET => {
                (0..arguments.u64() as u32)
                    .for_each(|_| self.forget(arguments.u64(), arguments.u64()));
            }
            kernel::INTERRUPT => {
                let unique = arguments.u64();
                self.interrupt_lock(unique);
                let calls = self.calls.values_mut().filter(|call| call.header.unique == unique);
                calls.for_each(|call| call.is_interrupted = true);
            }
            kernel::GETATTR if header.node == TOP => {
                let top =
                    Attributes { mode: libc::S_IFDIR | 0o700, links: 2, ..Attributes::default() };
                device.answer(unique, &kernel::attributes(&top, u32::MAX.into()));
            }
            kernel::LOOKUP if header.node == TOP && arguments.name() == CONTENT => {
                self.call(Call::new(Header { node: ROOT, ..header }, Operation::Stat(true)));
            }
            _ if header.node == TOP => device.fail(unique, libc::ENOENT),
            // Programs ask for these all the time, and a host's are never shown.
            kernel::GETXATTR
                if self.source == Source::Host && !arguments.skip(8).0.starts_with(b"user.") =>
            {
                device.fail(unique, libc::ENODATA);
            }
            kernel::OPENDIR => _ = device.answer(unique, &kernel::words(&[self.next_number(), 0])),
            kernel::READDIRPLUS => {
                let (handle, offset, room) = (arguments.u64(), arguments.u64(), arguments.u32());
                self.read_folder(header, handle, offset, room);
            }
            kernel::RELEASEDIR => {
                self.listings.remove(&arguments.u64());
                device.answer(unique, &[]);
            }
            kernel::FLUSH => {
                self.free_locks_of(header.node, arguments.skip(16).u64());
                device.answer(unique, &[]);
            }
            kernel::RELEASE => {
                self.close(header.node, arguments.u64());
                device.answer(unique, &[]);
            }
            kernel::GETLK | kernel::SETLK | kernel::SETLKW => self.lock(header, arguments),
            _ => return false,
        }
        true
    }

    fn forget(&mut self, node: NodeId, lookups: u64) {
        if let identity @ Some(_) = self.tree.forget(node, lookups) {
            let mut call = Call::own(node, Operation::Unwatch(true));
            call.request.target = Some(Target { identity, ..Target::default() });
            self.call(call);
        }
    }

    /// It gives only errors from here on.
    pub fn close(&mut self, node: NodeId, handle: u64) {
        self.free_locks_through(node, handle);
        if self.files.remove(&handle).is_some() {
            self.tree
                .nodes
                .get_mut(&node)
                .into_iter()
                .for_each(|it| it.handles.retain(|it| *it != handle));
            self.call(Call::own(node, Operation::Close(true)).on(handle));
        }
    }

    fn translate(
        &mut self,
        header: Header,
        mut it: Arguments<'_>,
        request: &Bytes,
    ) -> Option<Call> {
        let call = |operation| Call::new(header, operation);
        let make = |mode| Make { mode, uid: header.uid, gid: header.gid, ..Make::default() };
        let mut open =
            |flags| Open { handle: self.next_number(), access: flags & libc::O_ACCMODE as u32 };
        Some(match header.opcode {
            kernel::LOOKUP => call(Operation::Stat(true)).named(it.name()),
            kernel::GETATTR => call(Operation::Stat(true)).on(it.skip(8).u64()),
            kernel::SETATTR => {
                let (handle, wanted) = read_attributes(it);
                call(Operation::Set(wanted)).on(handle)
            }
            kernel::READLINK => call(Operation::ReadLink(true)),
            kernel::SYMLINK => {
                let (name, link) = (it.name(), it.name());
                call(Operation::Make(Make { link, ..make(libc::S_IFLNK) })).named(name)
            }
            kernel::MKNOD => {
                let (mode, device) = (it.u32(), it.u32());
                call(Operation::Make(Make { device, ..make(mode) })).named(it.skip(8).name())
            }
            kernel::MKDIR => {
                call(Operation::Make(make(it.u32() | libc::S_IFDIR))).named(it.skip(4).name())
            }
            kernel::CREATE => {
                let (detail, mode) = (it.u32(), it.u32());
                let make = Make { open: Some(open(detail)), ..make(mode) };
                Call { detail, ..call(Operation::Make(make)).named(it.skip(8).name()) }
            }
            kernel::UNLINK | kernel::RMDIR => {
                call(Operation::Remove(header.opcode == kernel::RMDIR)).named(it.name())
            }
            kernel::RENAME | kernel::RENAME2 => {
                let other = it.u64();
                let flags = if header.opcode == kernel::RENAME2 { it.u64() as u32 } else { 0 };
                let (old, name) = (it.name(), it.name());
                Call {
                    other,
                    ..call(Operation::Rename(Rename { folder: None, name, flags })).named(old)
                }
            }
            kernel::LINK => Call { other: it.u64(), ..call(Operation::Link(Target::default())) }
                .named(it.name()),
            kernel::OPEN => {
                let detail = it.u32();
                Call { detail, ..call(Operation::Open(open(detail))) }
            }
            kernel::READ => {
                let (handle, offset, length) = (it.u64(), it.u64(), it.u32().into());
                call(Operation::Read(Range { offset, length, flags: 0 })).on(handle)
            }
            kernel::WRITE => {
                let (handle, offset, how) = (it.u64(), it.u64(), it.skip(4).u32());
                let appends =
                    it.skip(8).u32() & libc::O_APPEND as u32 != 0 && how & WRITE_FROM_CACHE == 0;
                let write = Write { offset, appends, drops_setuid: how & WRITE_DROPS_SETUID != 0 };
                Call {
                    data: request.slice_ref(it.skip(4).0),
                    ..call(Operation::Write(write)).on(handle)
                }
            }
            kernel::STATFS => {
                Call::new(Header { node: ROOT, ..header }, Operation::StatFilesystem(true))
            }
            kernel::FSYNC => {
                let handle = it.u64();
                call(Operation::Sync(it.u32() & 1 != 0)).on(handle)
            }
            kernel::FSYNCDIR => call(Operation::Sync(false)),
            kernel::SETXATTR => {
                let (flags, name) = (it.skip(4).u32(), it.name());
                Call {
                    data: Bytes::copy_from_slice(it.0),
                    ..call(Operation::SetXattr(flags)).named(name)
                }
            }
            kernel::GETXATTR => Call { detail: it.u32(), ..call(Operation::GetXattr(true)) }
                .named(it.skip(4).name()),
            kernel::LISTXATTR => Call { detail: it.u32(), ..call(Operation::ListXattrs(true)) },
            kernel::REMOVEXATTR => call(Operation::RemoveXattr(true)).named(it.name()),
            kernel::FALLOCATE => {
                let (handle, offset, length, flags) = (it.u64(), it.u64(), it.u64(), it.u32());
                call(Operation::Allocate(Range { offset, length, flags })).on(handle)
            }
            kernel::LSEEK => {
                let (handle, offset, flags) = (it.u64(), it.u64(), it.u32());
                call(Operation::Seek(Range { offset, length: 0, flags })).on(handle)
            }
            // The kernel then does without, and does not ask again.
            _ => {
                self.device.fail(header.unique, libc::ENOSYS);
                return None;
            }
        })
    }
}

/// With the handle, if there is one.
fn read_attributes(mut it: Arguments<'_>) -> (u64, SetAttributes) {
    let (valid, handle, size) = (it.u32(), it.skip(4).u64(), it.u64());
    let [accessed, modified] = [it.skip(8).u64(), it.u64()];
    let [accessed_nanos, modified_nanos] = [it.skip(8).u32(), it.u32()];
    let (mode, uid, gid) = (it.skip(4).u32(), it.skip(4).u32(), it.u32());
    let has = |bit: u32| valid & 1 << bit != 0;
    let time = |seconds, nanos, is_now| Time {
        seconds: seconds as i64,
        nanos: if is_now { libc::UTIME_NOW as u32 } else { nanos },
    };
    let wanted = SetAttributes {
        mode: has(0).then_some(mode),
        uid: has(1).then_some(uid),
        gid: has(2).then_some(gid),
        size: has(3).then_some(size),
        accessed: has(4).then(|| time(accessed, accessed_nanos, has(7))),
        modified: has(5).then(|| time(modified, modified_nanos, has(8))),
        drops_setuid: has(11),
    };
    (if has(6) { handle } else { 0 }, wanted)
}
