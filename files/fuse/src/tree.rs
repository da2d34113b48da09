//! The files that the kernel knows, and the names by which the server can find each.

use std::collections::HashMap;

use bytes::Bytes;
use ignite_proto::files::{Attributes, Identity, Target};

pub type NodeId = u64;
/// The top of the mount, which holds only the root.
pub const TOP: NodeId = 1;
/// What is served. It is whatever the server has at its root.
pub const ROOT: NodeId = 2;
/// Names that others have changed meanwhile can lead in a circle.
const MAX_DEPTH: usize = 8192;

pub type Name = (NodeId, Bytes);

#[derive(Default)]
pub struct Node {
    pub attributes: Attributes,
    /// The likeliest is last.
    pub names: Vec<Name>,
    pub handles: Vec<u64>,
    /// How often the kernel has been given it, and not forgotten that.
    pub lookups: u64,
}

impl Node {
    pub fn is_folder(&self) -> bool {
        is_folder(&self.attributes)
    }
}

pub fn is_folder(attributes: &Attributes) -> bool {
    attributes.mode & libc::S_IFMT == libc::S_IFDIR
}

pub struct Tree {
    pub nodes: HashMap<NodeId, Node>,
    by_identity: HashMap<Identity, NodeId>,
    by_name: HashMap<Name, NodeId>,
    last_id: NodeId,
}

impl Default for Tree {
    fn default() -> Self {
        let nodes = HashMap::from([(ROOT, Node::default())]);
        Self { nodes, by_identity: HashMap::new(), by_name: HashMap::new(), last_id: ROOT }
    }
}

impl Tree {
    pub fn named(&self, name: &Name) -> Option<NodeId> {
        self.by_name.get(name).copied()
    }

    pub fn folder(&self, identity: Option<Identity>) -> Option<NodeId> {
        identity.map_or(Some(ROOT), |identity| self.by_identity.get(&identity).copied())
    }

    /// One with no name, which no look-up will find.
    pub fn add(&mut self, attributes: Attributes) -> NodeId {
        self.last_id += 1;
        self.nodes.insert(self.last_id, Node { attributes, ..Node::default() });
        self.last_id
    }

    /// The server has this file under this name.
    pub fn learn(&mut self, name: Name, attributes: Attributes) -> NodeId {
        let identity = attributes.identity.unwrap_or_default();
        let is_alike =
            |id: &NodeId| (self.nodes[id].attributes.mode ^ attributes.mode) & libc::S_IFMT == 0;
        let id = match self.by_identity.get(&identity).copied().filter(is_alike) {
            Some(id) => id,
            None => self.add(attributes),
        };
        self.by_identity.insert(identity, id);
        self.update(id, attributes);
        self.link(name, id);
        id
    }

    /// A node keeps the identity under which it is listed.
    pub fn update(&mut self, id: NodeId, new: Attributes) {
        if let Some(node) = self.nodes.get_mut(&id) {
            let identity = if id == ROOT { new.identity } else { node.attributes.identity };
            node.attributes = Attributes { identity, ..new };
        }
    }

    fn link(&mut self, name: Name, id: NodeId) {
        self.unlink(&name);
        let Some(node) = self.nodes.get_mut(&id) else { return };
        if node.is_folder() {
            node.names.drain(..).for_each(|old| _ = self.by_name.remove(&old));
        }
        node.names.push(name.clone());
        self.by_name.insert(name, id);
    }

    /// The name no longer leads to what it did.
    pub fn unlink(&mut self, name: &Name) -> Option<NodeId> {
        let id = self.by_name.remove(name)?;
        self.nodes.get_mut(&id)?.names.retain(|it| it != name);
        Some(id)
    }

    /// As `unlink`. The kernel will take a folder for dead, so no later one may get its node.
    pub fn remove(&mut self, name: &Name) -> Option<NodeId> {
        let id = self.unlink(name)?;
        if self.nodes[&id].is_folder() {
            self.disown(id);
        }
        Some(id)
    }

    fn disown(&mut self, id: NodeId) -> Option<Identity> {
        let identity = self.nodes.get(&id)?.attributes.identity?;
        (self.by_identity.get(&identity) == Some(&id))
            .then(|| self.by_identity.remove(&identity))?;
        Some(identity)
    }

    /// Gives what had the new name.
    pub fn rename(&mut self, from: &Name, to: Name, swaps: bool) -> Option<NodeId> {
        let moved = self.unlink(from);
        let replaced = if swaps { self.unlink(&to) } else { self.remove(&to) };
        moved.into_iter().for_each(|id| self.link(to.clone(), id));
        replaced.into_iter().filter(|_| swaps).for_each(|id| self.link(from.clone(), id));
        replaced
    }

    /// Gives the identity of a folder that is now unknown.
    pub fn forget(&mut self, id: NodeId, lookups: u64) -> Option<Identity> {
        let node = self.nodes.get_mut(&id)?;
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups > 0 || id == ROOT {
            return None;
        }
        let identity = self.disown(id);
        let node = self.nodes.remove(&id)?;
        node.names.iter().for_each(|name| _ = self.by_name.remove(name));
        identity.filter(|_| node.is_folder())
    }

    pub fn path(&self, mut id: NodeId) -> Option<Vec<u8>> {
        let mut names = Vec::new();
        while id != ROOT {
            let mut known = self.nodes.get(&id).filter(|_| names.len() < MAX_DEPTH)?.names.iter();
            let (folder, name) = known.rfind(|(folder, _)| self.nodes.contains_key(folder))?;
            names.push(&name[..]);
            id = *folder;
        }
        names.reverse();
        Some(names.join(&b'/'))
    }

    /// With no `handle`, any that is open will do: it stays right whatever becomes of the names.
    pub fn target(&self, id: NodeId, handle: u64) -> Option<Target> {
        let node = self.nodes.get(&id);
        let handle = Some(handle).filter(|it| *it != 0).or_else(|| node?.handles.first().copied());
        let path = self.path(id).or(handle.map(|_| Vec::new()))?.into();
        let identity =
            node.filter(|_| id != ROOT && handle.is_none()).and_then(|it| it.attributes.identity);
        Some(Target { path, identity, handle: handle.unwrap_or(0) })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn file(inode: u64, mode: u32) -> Attributes {
        Attributes {
            identity: Some(Identity { inode, ..Identity::default() }),
            mode,
            ..Default::default()
        }
    }

    #[test]
    fn a_path_follows_its_folders_and_a_circle_has_none() {
        let mut tree = Tree::default();
        let outer = tree.learn((ROOT, "a".into()), file(1, libc::S_IFDIR));
        let inner = tree.learn((outer, "b".into()), file(2, libc::S_IFDIR));
        tree.rename(&(ROOT, "a".into()), (ROOT, "c".into()), false);
        assert_eq!(tree.path(inner).unwrap(), b"c/b");
        tree.learn((inner, "d".into()), file(1, libc::S_IFDIR));
        assert_eq!(tree.path(inner), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_files_path_is_one_that_leads_to_it(steps in prop::collection::vec((0..5, 0..4u8, 0..4u8), 0..30)) {
            let (mut tree, mut real) = (Tree::default(), BTreeMap::<u8, NodeId>::new());
            let name = |byte| (ROOT, Bytes::from(vec![byte]));
            for (step, a, b) in steps {
                match step {
                    0 => drop(real.insert(a, tree.learn(name(a), file(b.into(), libc::S_IFREG)))),
                    1 => prop_assert_eq!(tree.remove(&name(a)), real.remove(&a)),
                    2 => if let Some(id) = real.get(&a).copied() {
                        tree.forget(id, 1);
                        real.retain(|_, it| *it != id);
                    },
                    _ if a == b => {}
                    _ => {
                        tree.rename(&name(a), name(b), step == 3);
                        let (moved, replaced) = (real.remove(&a), real.remove(&b));
                        real.extend(moved.map(|id| (b, id)));
                        real.extend(replaced.filter(|_| step == 3).map(|id| (a, id)));
                    }
                }
                for id in tree.nodes.keys().filter(|id| **id != ROOT) {
                    let found = tree.path(*id).map(|path| real[&path[0]]);
                    prop_assert_eq!(found, real.values().find(|it| *it == id).copied());
                }
            }
        }
    }
}
