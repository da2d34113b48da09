//! Changes that others make: what they outdate, and the answers that a replay of one is given.
//!
//! Nothing that the replaying thread asks for changes a file.

use ignite_proto::files::{Attributes, Change, change::Kind, request::Operation};

use crate::client::{Call, Client};
use crate::kernel::{self, Arguments, Header};
use crate::replay::Act;
use crate::tree::{Name, ROOT};

impl Client {
    pub fn take_change(&mut self, change: Change) {
        self.edits += 1;
        let locate = |folder, name| {
            let name: Name = (self.tree.folder(folder)?, name);
            let path = self.tree.path(name.0)?;
            let path =
                if path.is_empty() { name.1.to_vec() } else { [&path[..], &name.1].join(&b'/') };
            Some((name, path))
        };
        let (kind, is_folder) = (change.kind(), change.mode == libc::S_IFDIR);
        let to =
            (kind == Kind::Renamed).then(|| locate(change.new_folder, change.new_name)).flatten();
        let (kind, names) = match (locate(change.folder, change.name), to) {
            (Some(from), Some(to)) => (kind, vec![from, to]),
            (Some(from), None) if kind == Kind::Renamed => (Kind::Removed, vec![from]),
            (Some(only), None) => (kind, vec![only]),
            (None, Some(to)) => (Kind::Created, vec![to]),
            (None, None) => return,
        };
        let name = &names[0].0;
        let file = if name.1.is_empty() { Some(ROOT) } else { self.tree.named(name) };
        let old = match kind {
            Kind::Removed => self.tree.remove(name),
            Kind::Renamed => self.tree.rename(name, names[1].0.clone(), false),
            _ => None,
        };
        let folders = names.iter().map(|((folder, _), _)| *folder);
        let folders =
            folders.filter(|_| matches!(kind, Kind::Created | Kind::Removed | Kind::Renamed));
        folders.chain(file).chain(old).for_each(|node| self.device.expire_attributes(node));
        let act = Act { kind, is_folder, names, old, is_staged: false };
        self.replayer.tell(file.filter(|_| kind == Kind::Modified), act);
    }

    /// Returns false for any other thread's request, and for one that may have its real answer.
    pub fn answer_replay(&mut self, header: Header, mut arguments: Arguments<'_>) -> bool {
        let Some(act) = self.replayer.act_of(header.thread) else { return false };
        let (unique, (last, _)) = (header.unique, &act.names[act.names.len() - 1]);
        let look_up =
            |node, name| Call::new(Header { node, ..header }, Operation::Stat(true)).named(name);
        match header.opcode {
            kernel::LOOKUP => match (act.kind, (header.node, arguments.name())) {
                (Kind::Created | Kind::Removed | Kind::Renamed, name) if name == *last => {
                    self.replayer.note_staged();
                    self.give_old(unique, &act);
                }
                (Kind::Renamed, name) if name == act.names[0].0 => {
                    self.call(look_up(last.0, last.1.clone()))
                }
                _ => return false,
            },
            kernel::MKNOD | kernel::MKDIR | kernel::SYMLINK => {
                self.call(look_up(last.0, last.1.clone()))
            }
            kernel::SETATTR => self.call(Call::new(header, Operation::Stat(true))),
            kernel::UNLINK | kernel::RMDIR | kernel::RENAME if act.is_staged => {
                _ = self.device.answer(unique, &[])
            }
            kernel::UNLINK | kernel::RMDIR | kernel::RENAME => {
                self.device.fail(unique, libc::EBUSY)
            }
            kernel::OPEN => {
                _ = self.device.answer(unique, &kernel::words(&[0, kernel::OPEN_KEEP_CACHE.into()]))
            }
            _ => return false,
        }
        true
    }

    /// What had the name before the change. Those that watch that very file then hear of its end.
    fn give_old(&mut self, unique: u64, act: &Act) {
        let old =
            act.old.filter(|id| self.tree.nodes.get(id).is_some_and(|it| it.names.is_empty()));
        let mode = if act.is_folder { libc::S_IFDIR } else { libc::S_IFREG };
        let stand_in = || self.tree.add(Attributes { mode, links: 1, ..Attributes::default() });
        match old.or_else(|| (act.kind == Kind::Removed).then(stand_in)) {
            Some(node) => _ = self.give(unique, node, &[]),
            None => self.device.fail(unique, libc::ENOENT),
        }
    }
}
