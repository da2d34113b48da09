//! The data folder, which one daemon at a time may hold.
//!
//! ```text
//! format            the layout's version
//! lock              held by the daemon, with its process id
//! engine            the outcome of the KVM trial, until the host reboots
//! initramfs         this release's agent
//! volumes-left-TIME the volumes that this node still had when it left a swarm
//! swarm/identity    this node's id, key and certificate
//! swarm/secrets.key what the secrets in the log and the state are sealed with
//! swarm/raft/       the log and the state
//! swarm/images/     the content store
//! swarm/vms/ID/     a VM's writable disk, log and history
//! swarm/volumes/ID  a volume
//! ```

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use ignite_node_common::error::{Context, Error, Result};
use ignite_node_common::files::{create_private_dir, remove_tree, sync_dir, write_atomically};

const FORMAT_VERSION: u32 = 1;

pub struct DataDir {
    root: PathBuf,
    _lock: File,
}

impl DataDir {
    pub fn open(path: &Path) -> Result<Self> {
        let doing = format!("cannot use the data folder {}", path.display());
        Self::lock(path).and_then(Self::check_format).context(doing)
    }

    fn lock(path: &Path) -> Result<Self> {
        create_private_dir(path)?;
        let root = path.canonicalize()?;
        let lock_path = root.join("lock");
        let mut lock = File::options().append(true).create(true).open(&lock_path)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(error.into()),
            Err(TryLockError::WouldBlock) => {
                let holder = fs::read_to_string(&lock_path).unwrap_or_default();
                return Err(Error::conflict(format!(
                    "it is in use by another daemon (process {}); stop that one, or give another \
                     --data-dir",
                    holder.trim().escape_debug()
                )));
            }
        }
        // Only for the message above, so a full disk is no reason not to start.
        let _ = lock.set_len(0).and_then(|()| writeln!(lock, "{}", std::process::id()));
        Ok(Self { root, _lock: lock })
    }

    fn check_format(self) -> Result<Self> {
        let path = self.root.join("format");
        match fs::read_to_string(&path) {
            Ok(text) if text.trim().parse() == Ok(FORMAT_VERSION) => {}
            Ok(text) => {
                return Err(Error::conflict(format!(
                    "it has format {:.20}, and this release reads {FORMAT_VERSION}; upgrade ignite",
                    text.trim().escape_debug().to_string()
                )));
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                write_atomically(&path, format!("{FORMAT_VERSION}\n").as_bytes())?;
            }
            Err(error) => return Err(error.into()),
        }
        remove_tree(&self.left())?;
        if self.founding().exists() {
            self.clear_swarm()?;
        }
        Ok(self)
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn engine_trial(&self) -> PathBuf {
        self.root.join("engine")
    }

    pub fn initramfs(&self) -> PathBuf {
        self.root.join("initramfs")
    }

    pub fn swarm(&self) -> PathBuf {
        self.root.join("swarm")
    }

    pub fn identity(&self) -> PathBuf {
        self.swarm().join("identity")
    }

    /// Exists while `swarm init` is under way. A swarm found with it was never acknowledged.
    pub fn founding(&self) -> PathBuf {
        self.swarm().join("founding")
    }

    pub fn raft(&self) -> PathBuf {
        self.swarm().join("raft")
    }

    pub fn images(&self) -> PathBuf {
        self.swarm().join("images")
    }

    pub fn vms(&self) -> PathBuf {
        self.swarm().join("vms")
    }

    pub fn volumes(&self) -> PathBuf {
        self.swarm().join("volumes")
    }

    pub fn secrets_key(&self) -> PathBuf {
        self.swarm().join("secrets.key")
    }

    fn left(&self) -> PathBuf {
        self.root.join("swarm.left")
    }

    pub fn create_swarm(&self) -> io::Result<()> {
        create_private_dir(&self.swarm())?;
        sync_dir(&self.root)
    }

    /// Deletes all that belongs to the swarm but its volumes, which may be the only copies. The rename
    /// makes it all or nothing across a crash.
    pub fn clear_swarm(&self) -> io::Result<()> {
        if fs::read_dir(self.volumes()).is_ok_and(|mut files| files.next().is_some()) {
            let kept =
                self.root.join(format!("volumes-left-{}", ignite_node_common::system::now_ms()));
            fs::rename(self.volumes(), &kept)?;
            tracing::warn!("the old swarm's volumes are kept in {}", kept.display());
        }
        remove_tree(&self.left())?;
        if self.swarm().exists() {
            fs::rename(self.swarm(), self.left())?;
            sync_dir(&self.root)?;
        }
        remove_tree(&self.left())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(path: &Path) -> String {
        DataDir::open(path).err().unwrap().to_string()
    }

    #[test]
    fn one_daemon_at_a_time() {
        let dir = tempfile::tempdir().unwrap();
        let first = DataDir::open(dir.path()).unwrap();
        assert!(refusal(dir.path()).contains(&format!("process {}", std::process::id())));
        drop(first);
        DataDir::open(dir.path()).unwrap();
    }

    #[test]
    fn a_newer_layout_is_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("format"), "2\n").unwrap();
        assert!(refusal(dir.path()).contains("it has format 2"));
    }

    #[test]
    fn volumes_outlive_their_swarm() {
        let dir = tempfile::tempdir().unwrap();
        let data = DataDir::open(dir.path()).unwrap();
        create_private_dir(&data.volumes()).unwrap();
        fs::write(data.volumes().join("a"), "rows").unwrap();
        data.clear_swarm().unwrap();
        let kept = fs::read_dir(dir.path())
            .unwrap()
            .flatten()
            .flat_map(|it| fs::read(it.path().join("a")));
        assert_eq!(
            (kept.collect::<Vec<_>>(), data.swarm().exists()),
            (vec![b"rows".to_vec()], false)
        );
    }

    #[test]
    fn a_swarm_that_was_half_made_is_cleared() {
        let dir = tempfile::tempdir().unwrap();
        let data = DataDir::open(dir.path()).unwrap();
        data.create_swarm().unwrap();
        write_atomically(&data.founding(), b"").unwrap();
        drop(data);
        assert!(!DataDir::open(dir.path()).unwrap().swarm().exists());
    }
}
