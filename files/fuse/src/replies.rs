//! From the server's replies to answers for the kernel.

use ignite_proto::files::{Attributes, Open, Reply, request::Operation};

use crate::Source;
use crate::client::{Call, Client};
use crate::kernel::{self, pair, words};
use crate::tree::{Name, NodeId, ROOT, is_folder};

const CACHE_SECONDS: u64 = 1;
const MAX_NAME_BYTES: u32 = 255;

impl Client {
    /// A volume's folders are cached too, or each step of a path would cost a call. The server refuses
    /// a path that has changed, and the kernel then looks it up afresh.
    pub fn valid_seconds(&self, attributes: &Attributes) -> u64 {
        if self.source == Source::Host || is_folder(attributes) { CACHE_SECONDS } else { 0 }
    }

    pub fn take_reply(&mut self, mut call: Call, reply: Reply, data: &[u8]) {
        if reply.error == libc::ESTALE && self.has_another_way(&mut call) {
            return self.call(call);
        } else if reply.error != 0 {
            return self.refuse(call, reply.error);
        }
        let (kernel::Header { opcode, unique, node, .. }, device) =
            (call.header, self.device.clone());
        let (attributes, name) =
            (reply.attributes.unwrap_or_default(), (node, call.request.name.clone()));
        let answer = |body: &[u8]| _ = device.answer(unique, body);
        let Some(operation) = call.request.operation.clone() else { return };
        if !matches!(operation, Operation::Stat(_) | Operation::List(_) | Operation::Read(_)) {
            self.edits += u64::from(!matches!(
                opcode,
                0 | kernel::OPEN | kernel::READLINK | kernel::GETXATTR
            ));
        }
        match operation {
            Operation::Stat(_) if opcode == kernel::LOOKUP && name.1.is_empty() => {
                self.tree.update(ROOT, attributes);
                self.give(unique, ROOT, &[]);
            }
            Operation::Stat(_) | Operation::Link(_) if !name.1.is_empty() => {
                let found = self.tree.learn(name, attributes);
                self.give(unique, found, &[]);
            }
            Operation::Stat(_) | Operation::Set(_) => {
                self.tree.update(node, attributes);
                answer(&kernel::attributes(&attributes, self.valid_seconds(&attributes)));
            }
            Operation::Make(make) => {
                let made = self.tree.learn(name, attributes);
                let opened = make.open.map(|open| self.opened(made, open, call.detail, false));
                if !self.give(unique, made, &opened.unwrap_or_default()) {
                    make.open.into_iter().for_each(|open| self.close(made, open.handle));
                }
            }
            // It has been opened again for a new server.
            Operation::Open(_) if opcode == 0 => {}
            Operation::Open(open) => {
                let version = |it: &Attributes| (it.size, it.modified, it.changed);
                let is_unchanged = self
                    .tree
                    .nodes
                    .get(&node)
                    .is_some_and(|it| version(&it.attributes) == version(&attributes));
                if !is_unchanged {
                    self.tree.update(node, attributes);
                    device.expire_attributes(node);
                }
                if !device.answer(unique, &self.opened(node, open, call.detail, is_unchanged)) {
                    self.close(node, open.handle);
                }
            }
            Operation::Remove(_) => {
                self.tree.remove(&name);
                answer(&[]);
            }
            Operation::Rename(to) => {
                self.tree.rename(
                    &name,
                    (call.other, to.name),
                    to.flags & libc::RENAME_EXCHANGE != 0,
                );
                answer(&[]);
            }
            Operation::List(_) => self.take_listing(&call, reply),
            Operation::Lock(lock) => self.take_lock(&call, lock, reply.obstacle),
            Operation::Write(_) | Operation::Seek(_) => answer(&words(&[reply.number])),
            Operation::GetXattr(_) | Operation::ListXattrs(_) => match call.detail as usize {
                0 => answer(&words(&[data.len() as u64])),
                room if room < data.len() => device.fail(unique, libc::ERANGE),
                _ => answer(data),
            },
            Operation::StatFilesystem(_) => {
                let it = reply.usage.unwrap_or_default();
                let counts =
                    [it.blocks, it.free_blocks, it.available_blocks, it.inodes, it.free_inodes];
                let sizes = [pair(it.block_bytes as u32, MAX_NAME_BYTES), it.block_bytes, 0, 0, 0];
                answer(&words(&[counts, sizes].concat()));
            }
            _ => answer(data),
        }
    }

    /// A rename may have overtaken it, or the file may have another name.
    fn has_another_way(&mut self, call: &mut Call) -> bool {
        let tried = call.request.clone();
        if self.aim(call) && call.request != tried {
            return true;
        }
        let is_by_path = tried.target.is_some_and(|it| it.handle == 0);
        let node =
            self.tree.nodes.get(&call.header.node).filter(|it| is_by_path && it.names.len() > 1);
        let stale: Option<Name> = node.and_then(|it| it.names.last().cloned());
        stale.is_some_and(|name| self.tree.unlink(&name).is_some())
    }

    pub fn refuse(&mut self, call: Call, error: i32) {
        let kernel::Header { opcode, unique, node, .. } = call.header;
        match (opcode, &call.request.operation, error) {
            (_, Some(Operation::Lock(_)), _) => self.refuse_lock(call, error),
            (0, Some(Operation::Open(open)), _) => self.close(node, open.handle),
            (kernel::LOOKUP, _, libc::ENOENT) => {
                self.tree.unlink(&(node, call.request.name));
                let (mut nothing, none) = (Vec::new(), Attributes::default());
                kernel::put_entry(&mut nothing, 0, &none, self.valid_seconds(&none));
                self.device.answer(unique, &nothing);
            }
            // Another has made it since the look-up. On this error the kernel looks again, and opens it.
            (kernel::CREATE, _, libc::EEXIST) if call.detail & libc::O_EXCL as u32 == 0 => {
                self.device.fail(unique, libc::ESTALE);
            }
            // A folder or a pipe that is open and has been removed is known only here.
            (kernel::GETATTR, _, libc::ESTALE) if call.request.target.is_none() => {
                let last = self.tree.nodes.get(&node).map(|it| it.attributes).unwrap_or_default();
                self.device
                    .answer(unique, &kernel::attributes(&Attributes { links: 0, ..last }, 0));
            }
            _ => self.device.fail(unique, error),
        }
    }

    /// Answers with a node, and says whether the kernel took it.
    pub fn give(&mut self, unique: u64, id: NodeId, more: &[u8]) -> bool {
        let Some(attributes) = self.tree.nodes.get(&id).map(|it| it.attributes) else {
            return false;
        };
        let mut entry = Vec::with_capacity(kernel::ENTRY_BYTES + more.len());
        kernel::put_entry(&mut entry, id, &attributes, self.valid_seconds(&attributes));
        entry.extend(more);
        let is_taken = self.device.answer(unique, &entry);
        self.tree.nodes.entry(id).and_modify(|it| it.lookups += u64::from(is_taken));
        self.tree.forget(id, 0);
        is_taken
    }

    fn opened(&mut self, node: NodeId, open: Open, flags: u32, is_unchanged: bool) -> Vec<u8> {
        self.files.insert(open.handle, (node, open));
        self.tree.nodes.entry(node).and_modify(|it| it.handles.push(open.handle));
        // What is only written is not worth a copy, and what is appended lands where the server says.
        let is_direct = self.source == Source::Volume
            || open.access == libc::O_WRONLY as u32
            || flags & libc::O_APPEND as u32 != 0;
        let mode = match () {
            () if is_direct => kernel::OPEN_DIRECT_IO,
            () if is_unchanged => kernel::OPEN_KEEP_CACHE,
            () => 0,
        };
        words(&[open.handle, mode.into()])
    }
}
