//! What a node holds for VMs, as the host sees it.

use std::fs;

use anyhow::{Result, bail, ensure};

use super::Node;

impl Node {
    /// Fails if the node has a file, process, KVM handle or network device of any VM.
    pub fn check_empty(&self) -> Result<()> {
        let folder =
            fs::read_dir(self.file("data/swarm/vms")).into_iter().flatten().flatten().next();
        if let Some(folder) = folder {
            bail!("{} still has {}", self.name, folder.path().display());
        }
        self.check_runs_nothing()
    }

    /// The same, but for files.
    pub fn check_runs_nothing(&self) -> Result<()> {
        let (process, mut left) = (format!("/proc/{}", self.pid()?), Vec::new());
        for entry in fs::read_dir(format!("{process}/fd"))?.flatten() {
            let target = fs::read_link(entry.path()).unwrap_or_default().display().to_string();
            left.extend(target.contains(":kvm-").then_some(target));
        }
        for task in fs::read_dir(format!("{process}/task"))?.flatten() {
            let name = fs::read_to_string(task.path().join("comm")).unwrap_or_default();
            // A child of the `qemu` engine has a thread of that name for as long as it lives.
            let is_for_a_vm =
                ["qemu", "vcpu", "throttle"].iter().any(|kind| name.starts_with(kind));
            left.extend(is_for_a_vm.then(|| format!("the thread {}", name.trim())));
        }
        let devices = fs::read_to_string(format!("{process}/net/dev"))?;
        left.extend(
            devices
                .split_whitespace()
                .filter(|word| word.starts_with("ignite-vm"))
                .map(String::from),
        );
        ensure!(left.is_empty(), "{} still has {}", self.name, left.join(", "));
        Ok(())
    }
}
