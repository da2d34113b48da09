//! What a dev swarm keeps in its folder.
//!
//! ```text
//! dev.json            the record: all that is needed to undo `dev up`
//! switch.netns        the namespace of the bridge
//! resolv.conf         of a connected swarm's nodes
//! connect.log         of its helpers
//! node1/              netns, ignite.sock, daemon.log, data/
//! ```
//!
//! The SDK looks for the record and the sockets by these names.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io::{ErrorKind, Write};
use std::net::Ipv4Addr;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ignite_client::Host;
use serde::{Deserialize, Serialize};

use crate::process::Process;

/// Linux's neighbour table, at its default size, fits this many hosts that all talk to each other.
pub const MAX_NODES: u8 = 32;
/// Version 2 is a connected swarm's. Any other is still written as 1.
const VERSION: u32 = 2;
const MAX_RECORD_BYTES: u64 = 1 << 20;

pub fn record_path(dir: &Path) -> PathBuf {
    dir.join("dev.json")
}

pub fn switch_netns(dir: &Path) -> PathBuf {
    dir.join("switch.netns")
}

pub fn resolv_conf(dir: &Path) -> PathBuf {
    dir.join("resolv.conf")
}

pub fn connect_log(dir: &Path) -> PathBuf {
    dir.join("connect.log")
}

/// What `dev up` is asked for.
#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub nodes: u8,
    pub engine: &'a str,
    /// Give it a way out, and its published ports a place on the machine's localhost.
    pub connect: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Record {
    version: u32,
    pub engine: String,
    /// The `IGNITE_*` variables of `dev up`, so that a node restarts as it first started.
    pub settings: BTreeMap<String, String>,
    /// How many folders `dev up` had to make: the swarm's own, then its parents.
    pub made_dirs: usize,
    /// Each node's last daemon, which may have died.
    pub daemons: Vec<Option<Process>>,
    /// The processes that connect it to the machine. `None` if it is sealed off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub helpers: Option<Vec<Process>>,
}

impl Record {
    pub fn new(Options { nodes, engine, connect }: Options<'_>, made_dirs: usize) -> Self {
        let variables = std::env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        // Anyone may read the record, so a token stays out of it.
        let is_setting = |name: &str| name.starts_with("IGNITE_") && !name.ends_with("_TOKEN");
        Self {
            version: if connect { VERSION } else { 1 },
            engine: engine.to_owned(),
            settings: variables.filter(|(name, _)| is_setting(name)).collect(),
            made_dirs,
            daemons: vec![None; nodes.into()],
            helpers: connect.then(Vec::new),
        }
    }

    pub fn load(dir: &Path) -> Result<Option<Self>> {
        let path = record_path(dir);
        let cannot_read = || format!("cannot read {}", path.display());
        let file = match fs::symlink_metadata(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.with_context(cannot_read)?,
        };
        // Root kills the processes and deletes the files that a record names.
        ensure!(
            file.is_file() && file.uid() == 0 && file.len() <= MAX_RECORD_BYTES,
            "{} was not written by `ignite dev up`; choose another folder with --dir",
            path.display()
        );
        let text = fs::read(&path).with_context(cannot_read)?;
        let document: serde_json::Value =
            serde_json::from_slice(&text).with_context(cannot_read)?;
        ensure!(
            document["version"].as_u64().is_none_or(|version| version <= VERSION.into()),
            "{} is from a newer Ignite; use that one",
            path.display()
        );
        let record: Self = serde_json::from_value(document).with_context(cannot_read)?;
        ensure!(record.daemons.len() <= MAX_NODES.into(), "{} has too many nodes", path.display());
        Ok(Some(record))
    }

    pub fn save(&self, dir: &Path) -> Result<()> {
        let write = || -> Result<()> {
            let mut file = tempfile::NamedTempFile::new_in(dir)?;
            file.as_file().set_permissions(Permissions::from_mode(0o644))?;
            file.write_all(&serde_json::to_vec_pretty(self)?)?;
            file.as_file().sync_all()?;
            file.persist(record_path(dir))?;
            Ok(())
        };
        write().with_context(|| format!("cannot write {}", record_path(dir).display()))
    }

    /// The files that a connected swarm has besides.
    pub fn connect_files(&self, dir: &Path) -> impl Iterator<Item = PathBuf> {
        self.helpers.iter().flat_map(|_| [resolv_conf(dir), connect_log(dir)])
    }

    pub fn nodes(&self, dir: &Path) -> Vec<Node> {
        let node = |(number, daemon): (u8, &Option<Process>)| Node {
            number,
            dir: dir.join(format!("node{number}")),
            pid: daemon.as_ref().filter(|daemon| daemon.is_alive()).map(Process::pid),
        };
        (1..=MAX_NODES).zip(&self.daemons).map(node).collect()
    }
}

#[derive(Clone)]
pub struct Node {
    /// From 1.
    pub(crate) number: u8,
    pub(crate) dir: PathBuf,
    /// Set while its daemon lives.
    pub pid: Option<i32>,
}

impl Node {
    pub fn name(&self) -> String {
        format!("node{}", self.number)
    }

    /// It exists only inside the swarm's namespaces, so every dev swarm can use the same ones.
    pub fn address(&self) -> Ipv4Addr {
        Ipv4Addr::new(172, 30, 0, self.number)
    }

    pub fn socket(&self) -> PathBuf {
        self.dir.join("ignite.sock")
    }

    pub fn host(&self) -> Host {
        Host::Socket(self.socket())
    }

    pub fn netns(&self) -> PathBuf {
        self.dir.join("netns")
    }

    pub fn data_dir(&self) -> PathBuf {
        self.dir.join("data")
    }

    pub fn log(&self) -> PathBuf {
        self.dir.join("daemon.log")
    }

    pub(crate) fn index(&self) -> usize {
        usize::from(self.number) - 1
    }
}
