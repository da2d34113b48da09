//! Chooses an engine by trying KVM.
//!
//! That `/dev/kvm` opens proves little. Some cloud hosts have a software KVM that interprets ring 0
//! and knows only some instructions, on which Linux boots slowly and then dies. So the trial first
//! runs a few instructions that only real virtualization can, and then boots the guest kernel.

use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fs, thread};

use serde::{Deserialize, Serialize};

use crate::{Engine, EngineKind, Error, Exit, KvmEngine, Machine, MachineConfig, QemuEngine, lock};

/// The code passes or fails at once on any KVM, unless the host has no CPU time to give it.
const CODE_TIMEOUT: Duration = Duration::from_secs(10);
/// A boot takes a fraction of a second on hardware, and some seconds on a busy, emulated host.
const BOOT_TIMEOUT: Duration = Duration::from_secs(60);
/// Version 1 also kept a pass for which no boot had finished.
const CACHE_VERSION: u32 = 2;
const MAX_CONSOLE_BYTES: usize = 64 << 10;

/// 32-bit code that doubles `!` in a vector register, prints the resulting `B`, and resets.
#[rustfmt::skip]
const RING_0_CODE: &[u8] = &[
    0xb8, 0x00, 0x02, 0x00, 0x00, // mov eax, OSFXSR
    0x0f, 0x22, 0xe0,             // mov cr4, eax
    0xb0, b'!',                   // mov al, '!'
    0x66, 0x0f, 0x6e, 0xc0,       // movd xmm0, eax
    0x66, 0x0f, 0xd4, 0xc0,       // paddq xmm0, xmm0
    0x66, 0x0f, 0x7e, 0xc0,       // movd eax, xmm0
    0x66, 0xba, 0xf8, 0x03,       // mov dx, 0x3f8
    0xee,                         // out dx, al
    0xb0, 0xfe,                   // mov al, 0xfe
    0xe6, 0x64,                   // out 0x64, al
];
/// How Linux ends a complete boot when it has neither an initrd nor a disk.
const END_OF_BOOT: &str = "Unable to mount root fs";

pub struct Choice {
    pub engine: Arc<dyn Engine>,
    /// Why this engine, as a clause for the operator.
    pub reason: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Verdict {
    kvm_works: bool,
    reason: String,
}

#[derive(Serialize, Deserialize)]
struct CachedVerdict {
    version: u32,
    boot_id: String,
    verdict: Verdict,
}

/// Returns the `requested` engine, or else kvm where it can run Linux and qemu elsewhere.
///
/// `kernel` is the guest kernel, if there is one yet. A conclusive trial is kept in `cache_file`
/// until the host reboots.
pub fn choose_engine(
    requested: Option<EngineKind>,
    kernel: Option<&Path>,
    cache_file: &Path,
) -> Result<Choice, Error> {
    if let Some(kind) = requested {
        let engine: Arc<dyn Engine> = match kind {
            EngineKind::Kvm => Arc::new(KvmEngine::new()?),
            EngineKind::Qemu => Arc::new(QemuEngine::new()?),
        };
        return Ok(Choice { engine, reason: format!("--engine {kind} was given") });
    }
    let reason =
        match KvmEngine::new().and_then(|kvm| Ok((run_trial(&kvm, kernel, cache_file)?, kvm))) {
            Ok((Verdict { kvm_works: true, reason }, kvm)) => {
                return Ok(Choice { engine: Arc::new(kvm), reason });
            }
            Ok((verdict, _)) => verdict.reason,
            Err(error) => error.to_string(),
        };
    match QemuEngine::new() {
        Ok(qemu) => Ok(Choice { engine: Arc::new(qemu), reason }),
        Err(error) => Err(Error::Config(format!("no engine can run VMs: {reason}; and {error}"))),
    }
}

fn run_trial(kvm: &KvmEngine, kernel: Option<&Path>, cache_file: &Path) -> Result<Verdict, Error> {
    let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
    let boot_id = boot_id.as_deref().map(str::trim);
    if let Some(verdict) = boot_id.and_then(|boot_id| read_cache(cache_file, boot_id)) {
        return Ok(verdict);
    }
    let (verdict, is_conclusive) = try_kvm(kvm, kernel)?;
    if is_conclusive
        && let Some(boot_id) = boot_id
        && let Err(error) = write_cache(cache_file, boot_id, &verdict)
    {
        tracing::warn!("cannot keep the result of the KVM trial in {cache_file:?}: {error}");
    }
    Ok(verdict)
}

/// Also returns whether the verdict is about the host, rather than its load or one kernel file.
fn try_kvm(kvm: &KvmEngine, kernel: Option<&Path>) -> Result<(Verdict, bool), Error> {
    let verdict = |kvm_works, reason: &str| Verdict { kvm_works, reason: reason.to_owned() };

    let console = Console::default();
    let machine = kvm.boot_code(config(Path::new(""), &console), RING_0_CODE)?;
    match wait(machine, CODE_TIMEOUT) {
        Some(Exit::Shutdown) if console.text() == "B" => {}
        None => return Ok((verdict(false, "KVM did not finish a trial guest in time"), false)),
        Some(_) => {
            let reason = "this host's KVM cannot run Linux: it failed a trial of kernel-mode code, \
                          as happens without hardware virtualization";
            return Ok((verdict(false, reason), true));
        }
    }

    let console = Console::default();
    // A kernel that cannot be loaded says nothing about KVM, and each VM will report it.
    let Some(Ok(machine)) = kernel.map(|kernel| kvm.boot(config(kernel, &console))) else {
        return Ok((verdict(true, "KVM ran a trial of kernel-mode code"), false));
    };
    Ok(match wait(machine, BOOT_TIMEOUT) {
        Some(Exit::Failed(why)) => (verdict(false, &format!("Linux failed on KVM: {why}")), false),
        _ if console.text().contains(END_OF_BOOT) => (verdict(true, "KVM booted Linux"), true),
        Some(_) => (verdict(false, "Linux crashed on KVM while it booted"), false),
        None => (verdict(false, "Linux hung on KVM while it booted"), false),
    })
}

fn config(kernel: &Path, console: &Console) -> MachineConfig {
    MachineConfig {
        ceiling_mib: None,
        extended_disks: true,
        shared_disks: Vec::new(),
        ports: 0,
        label: "trial".into(),
        cpu: None,
        lease: None,
        vcpus: 1,
        memory_mib: 128,
        kernel: kernel.to_owned(),
        initrd: None,
        cmdline: "quiet".into(),
        disks: Vec::new(),
        nic: None,
        console: Box::new(console.clone()),
    }
}

/// Polls, because the caller may or may not be inside an async runtime.
fn wait(machine: Arc<dyn Machine>, timeout: Duration) -> Option<Exit> {
    let (exit, deadline) = (machine.exit(), Instant::now() + timeout);
    while exit.borrow().is_none() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(2));
    }
    exit.borrow().clone()
}

/// The file is only a cache: if it is damaged or from another version, the trial runs again.
fn read_cache(file: &Path, boot_id: &str) -> Option<Verdict> {
    let cached: CachedVerdict = serde_json::from_slice(&fs::read(file).ok()?).ok()?;
    (cached.version == CACHE_VERSION && cached.boot_id == boot_id).then_some(cached.verdict)
}

fn write_cache(file: &Path, boot_id: &str, verdict: &Verdict) -> io::Result<()> {
    let cached = CachedVerdict {
        version: CACHE_VERSION,
        boot_id: boot_id.to_owned(),
        verdict: verdict.clone(),
    };
    fs::write(file, serde_json::to_vec(&cached)?)
}

#[derive(Clone, Default)]
struct Console(Arc<Mutex<Vec<u8>>>);

impl Console {
    fn text(&self) -> String {
        String::from_utf8_lossy(&lock(&self.0)).into_owned()
    }
}

impl Write for Console {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut text = lock(&self.0);
        if text.len() < MAX_CONSOLE_BYTES {
            text.extend(bytes);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_verdict_lasts_until_the_host_reboots() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("trial");
        let verdict = Verdict { kvm_works: true, reason: "it did".into() };
        assert_eq!(read_cache(&file, "first"), None);
        write_cache(&file, "first", &verdict).unwrap();
        assert_eq!(read_cache(&file, "first"), Some(verdict));
        assert_eq!(read_cache(&file, "second"), None);

        let text = fs::read_to_string(&file).unwrap();
        for other in [&text.replace("\"version\":2", "\"version\":1"), &text[..20]] {
            fs::write(&file, other).unwrap();
            assert_eq!(read_cache(&file, "first"), None);
        }
    }
}
