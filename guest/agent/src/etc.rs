//! `hostname`, `hosts` and `resolv.conf` in the workload's /etc.
//!
//! They are plain files where they can be, so that `sed -i` works on them. On a disk that is read-only
//! or full, and in a volume, which may go to other VMs, they are mounted from memory.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::PathBuf;

use ignite_proto::agent::{self, Network, Resolver, Setup};
use rustix::mount::{UnmountFlags, unmount};

use crate::failure::{Context, Failure};
use crate::mounts;
use crate::system::Identity;

pub struct Etc {
    hosts: Vec<String>,
    resolver: Option<Resolver>,
    /// Secrets, configs and mounts, which take the place of ours.
    given: Vec<PathBuf>,
    is_read_only: bool,
}

impl Etc {
    pub fn new(setup: &Setup) -> Self {
        Self {
            hosts: setup.hosts.clone(),
            resolver: setup.resolver.clone(),
            given: (setup.files.iter().map(|file| &file.path))
                .chain(setup.mounts.iter().map(|mount| &mount.target))
                .map(PathBuf::from)
                .collect(),
            is_read_only: setup.read_only,
        }
    }

    pub fn write(&self, Identity { hostname, network }: &Identity) -> Result<(), Failure> {
        let is_on_root = unless_full(prepare()).cannot("prepare /etc")?.unwrap_or(true);
        let (network, resolver) = (network.as_ref(), self.resolver.clone().unwrap_or_default());
        let has_resolver = network.is_some() || self.resolver.is_some();
        let files = [
            Some(("/etc/hostname", format!("{hostname}\n"))),
            Some(("/etc/hosts", hosts(hostname, network, &self.hosts))),
            has_resolver.then(|| ("/etc/resolv.conf", resolv_conf(network, &resolver))),
        ];
        for (path, text) in files.into_iter().flatten() {
            if !self.given.iter().any(|given| given == path) {
                self.put(path, text, is_on_root).cannot(format_args!("write {path}"))?;
            }
        }
        Ok(())
    }

    fn put(&self, path: &str, text: String, is_on_root: bool) -> io::Result<()> {
        let _ = unmount(path, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW);
        if is_on_root && replace(path, &text).is_ok() {
            return Ok(());
        }
        let file =
            agent::File { path: path.into(), data: text.into(), uid: 0, gid: 0, mode: 0o644 };
        unless_full(mounts::cover(&file, self.is_read_only)).map(drop)
    }
}

/// Says whether /etc is a part of the root filesystem.
fn prepare() -> io::Result<bool> {
    fs::create_dir_all("/etc")?;
    let is_on_root = fs::metadata("/etc")?.dev() == fs::metadata("/")?.dev();
    if is_on_root && fs::symlink_metadata("/etc/mtab").is_err() {
        symlink("/proc/mounts", "/etc/mtab")?;
    }
    Ok(is_on_root)
}

/// A VM that has filled its disk must still start, or nobody could make room.
fn unless_full<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| match error.kind() {
        ErrorKind::StorageFull | ErrorKind::ReadOnlyFilesystem => Ok(None),
        _ => Err(error),
    })
}

fn hosts(hostname: &str, network: Option<&Network>, extra: &[String]) -> String {
    let local = "127.0.0.1\tlocalhost\n::1\tlocalhost ip6-localhost ip6-loopback";
    let address = network.map_or(Ipv4Addr::new(127, 0, 1, 1), |network| network.address.into());
    let extra = extra.iter().filter_map(|host| host.split_once('='));
    let extra: String = extra.map(|(name, address)| format!("{address}\t{name}\n")).collect();
    format!("{local}\n{address}\t{hostname}\n{extra}")
}

fn resolv_conf(
    network: Option<&Network>,
    Resolver { servers, search, options }: &Resolver,
) -> String {
    let gateway = network.map(|network| Ipv4Addr::from(network.gateway).to_string());
    let servers = gateway.iter().chain(servers).map(|server| format!("nameserver {server}"));
    let mut lines: Vec<_> = servers.collect();
    let search = network.filter(|_| search.is_empty()).map_or(search, |it| &it.search_domains);
    let search: Vec<_> = search.iter().map(String::as_str).filter(|it| *it != ".").collect();
    if !search.is_empty() {
        lines.push(format!("search {}", search.join(" ")));
    }
    let mut options = options.clone();
    // A service's name has no dot, and must be tried as it is before any search domain.
    if network.is_some() && !options.iter().any(|option| option.starts_with("ndots:")) {
        options.push("ndots:0".into());
    }
    if !options.is_empty() {
        lines.push(format!("options {}", options.join(" ")));
    }
    lines.join("\n") + "\n"
}

/// Replaces a link rather than writing through it.
fn replace(path: &str, contents: &str) -> io::Result<()> {
    let new = format!("{path}.ignite-new");
    let _ = fs::remove_file(&new);
    fs::write(&new, contents)
        .and_then(|()| fs::rename(&new, path))
        .inspect_err(|_| drop(fs::remove_file(&new)))
}
