//! A service's volumes, host paths and folders in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use ignite_parse::mount::{bound_device, check_propagation, check_source};
use ignite_parse::tmpfs::{self, Tmpfs};
use ignite_proto::api::{Bind, Mount};

use super::{Reader, is_set, mebibytes, number, pairs, text};
use crate::node::Node;

/// A volume with no name lasts as long as its VM, as the VM's own disk does. So it is mounted only
/// if it has options, or if it hides part of a host's folder.
pub fn drop_needless_volumes(mounts: &mut Vec<Mount>) {
    let binds = mounts.iter().filter(|mount| mount.bind.is_some() || mount.upload.is_some());
    let folders: BTreeSet<PathBuf> = binds.map(|mount| mount.target.clone().into()).collect();
    mounts.retain(|mount| {
        !mount.anonymous
            || !mount.volume_options.is_empty()
            || Path::new(&mount.target).ancestors().skip(1).any(|above| folders.contains(above))
    });
}

/// A top-level volume's options. Its size has a field of its own.
pub(super) fn volume_options(volume: &Node) -> BTreeMap<String, String> {
    let mut options = pairs(volume, "driver_opts");
    options.remove("size");
    options
}

impl Reader<'_> {
    pub(super) fn mounts(&mut self, service: &Node) -> Vec<Mount> {
        let mut mounts: Vec<Mount> =
            service.items("volumes").iter().filter_map(|it| self.mount(it)).collect();
        mounts.extend(service.items("tmpfs").iter().map(|node| self.short_tmpfs(node)));
        let shared = mebibytes(service.get("shm_size"));
        mounts.extend(shared.map(|size_mb| Mount {
            target: "/dev/shm".into(),
            size_mb,
            ..Mount::default()
        }));
        let mut taken: BTreeSet<PathBuf> =
            mounts.iter().map(|it| it.target.clone().into()).collect();
        let borrowed = self.volumes_from(service);
        mounts.extend(borrowed.into_iter().filter(|it| taken.insert(it.target.clone().into())));
        drop_needless_volumes(&mut mounts);
        mounts
    }

    fn mount(&mut self, node: &Node) -> Option<Mount> {
        let (target, read_only) = (text(node.get("target")), is_set(node.get("read_only")));
        let mount = Mount { target, read_only, ..Mount::default() };
        match node.text_of("type")? {
            "volume" => self.volume_mount(node, mount),
            "bind" => {
                self.check_bind_options(node);
                // As in Docker Compose, the default is true only where there is a `bind` block.
                let create = node
                    .get("bind")
                    .is_some_and(|it| it.text_of("create_host_path") != Some("false"));
                Some(Mount { bind: Some(self.bind(node, node.get("source")?, create)), ..mount })
            }
            "tmpfs" => {
                let size_mb = mebibytes(node.find("tmpfs.size")).unwrap_or(0);
                Some(Mount { size_mb, mode: number(node.find("tmpfs.mode")), ..mount })
            }
            kind => {
                self.refuse(node, &format!("not supported: a mount of the type {kind}"));
                None
            }
        }
    }

    fn volume_mount(&mut self, node: &Node, mount: Mount) -> Option<Mount> {
        let no_copy = is_set(node.find("volume.nocopy"));
        let Some(key) = node.text_of("source") else {
            return Some(Mount { anonymous: true, no_copy, ..mount });
        };
        if let Some(subpath) = node.find("volume.subpath") {
            self.refuse(subpath, "not supported: a volume is mounted whole");
        }
        let volume = self.resource("volumes", key)?;
        let volume_options = volume_options(volume);
        if let Some(device) = bound_device(&volume_options) {
            let source = volume.find("driver_opts.device")?;
            let read_only = mount.read_only || device.read_only;
            return Some(Mount {
                bind: Some(self.bind(source, source, false)),
                read_only,
                ..mount
            });
        }
        Some(Mount {
            volume: text(volume.get("name")),
            no_copy,
            size_mb: mebibytes(volume.find("driver_opts.size")).unwrap_or(0),
            volume_options,
            ..mount
        })
    }

    fn bind(&mut self, at: &Node, source: &Node, create: bool) -> Bind {
        let path = text(Some(source));
        if !path.starts_with('/') {
            self.refuse(at, &format!("{path} is not a path of a Linux host"));
        } else if let Err(why) = check_source(&path) {
            self.refuse(at, &why);
        }
        Bind { path, on_client_node: source.was_relative, create, grant: None }
    }

    fn check_bind_options(&mut self, node: &Node) {
        if let Err(why) = check_propagation(&text(node.find("bind.propagation"))) {
            self.refuse(node, &why);
        }
        if let Some(recursive) =
            node.find("bind.recursive").filter(|it| it.as_text() != Some("enabled"))
        {
            self.warn(recursive, "ignored: Ignite does not support this key");
        }
    }

    /// The volumes and host paths of the services named, and of those that they name. Of two with one
    /// target, the one that counts comes first.
    fn volumes_from(&mut self, service: &Node) -> Vec<Mount> {
        let (mut mounts, mut seen) = (Vec::new(), BTreeSet::new());
        let mut waiting =
            Vec::from_iter(service.items("volumes_from").iter().map(|it| (it, false)));
        while let Some((node, read_only)) = waiting.pop() {
            let whole = node.as_text().unwrap_or_default();
            let (key, mode) = whole.split_once(':').unwrap_or((whole, "rw"));
            let other = self.resource("services", key).filter(|_| matches!(mode, "ro" | "rw"));
            let Some(other) = other else {
                self.refuse(node, "not supported: expected SERVICE[:ro|rw], of this project");
                continue;
            };
            if !seen.insert(key) {
                continue;
            }
            let read_only = read_only || mode == "ro";
            let volumes =
                other.items("volumes").iter().filter(|it| it.text_of("type") != Some("tmpfs"));
            let found: Vec<_> = volumes.filter_map(|it| self.mount(it)).collect();
            let further = other.items("volumes_from");
            if found.iter().any(|it| it.anonymous) || found.is_empty() && further.is_empty() {
                let why = "only host paths and named volumes can be shared";
                self.refuse(node, &format!("not supported: {why}; name the volumes of {key}"));
            }
            mounts.extend(
                found.into_iter().map(|it| Mount { read_only: read_only || it.read_only, ..it }),
            );
            waiting.extend(further.iter().map(|it| (it, read_only)));
        }
        mounts
    }

    /// `/run:size=64m,mode=755`.
    fn short_tmpfs(&mut self, node: &Node) -> Mount {
        let whole = node.as_text().unwrap_or_default();
        let (target, options) = whole.split_once(':').unwrap_or((whole, ""));
        let Tmpfs { size_mb, mode, read_only, options, unknown } = tmpfs::options(options);
        for option in unknown {
            self.warn(node, &format!("its option {option} is ignored"));
        }
        Mount { target: target.into(), size_mb, mode, read_only, options, ..Mount::default() }
    }
}
