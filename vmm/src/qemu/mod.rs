//! The fallback engine: each machine is a `qemu-system-x86_64` child that emulates its processor.
//!
//! QEMU is handed every file and socket as an open descriptor. It sees no path of ours, and
//! leaves nothing behind.

mod arrival;
mod clock;
mod departure;
mod launch;
mod machine;
mod memory;
mod monitor;
mod process;
mod saving;
mod streamed;
mod watchdog;

use std::env;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, OnceLock};

use ignite_proto::vmm::CpuModel;
use rustix::fs::{Access, access};

use self::launch::Start;
use self::machine::QemuMachine;
use crate::{Engine, EngineKind, Error, Exit, Machine, MachineConfig, Pausable};

const PROGRAM: &str = "qemu-system-x86_64";

pub struct QemuEngine {
    program: PathBuf,
    tsc_khz: u64,
    is_safe_in_parallel: OnceLock<bool>,
}

impl QemuEngine {
    /// Finds QEMU on the `PATH`.
    pub fn new() -> Result<Self, Error> {
        let path = env::var_os("PATH").unwrap_or_else(|| "/usr/local/bin:/usr/bin".into());
        let program = find_program(env::split_paths(&path))?;
        Ok(Self { program, tsc_khz: clock::tsc_khz()?, is_safe_in_parallel: OnceLock::new() })
    }

    /// Whether each vCPU may have a thread. Before 8.1, QEMU can keep its translation of code that
    /// another vCPU is rewriting. Linux rewrites its own, and then dies of a breakpoint that is gone.
    fn is_safe_in_parallel(&self) -> bool {
        *self.is_safe_in_parallel.get_or_init(|| {
            let said = Command::new(&self.program).arg("--version").output();
            said.is_ok_and(|said| version(&String::from_utf8_lossy(&said.stdout)) >= Some((8, 1)))
        })
    }
}

fn version(banner: &str) -> Option<(u32, u32)> {
    let mut numbers = banner.split_once("version ")?.1.split('.');
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

fn find_program(folders: impl Iterator<Item = PathBuf>) -> Result<PathBuf, Error> {
    folders
        .filter(|folder| folder.is_absolute())
        .map(|folder| folder.join(PROGRAM))
        .find(|program| program.is_file() && access(program, Access::EXEC_OK).is_ok())
        .ok_or_else(|| {
            Error::Config(format!(
                "the qemu engine needs {PROGRAM}, which is not on the PATH; \
                 install the package qemu-system-x86"
            ))
        })
}

impl Engine for QemuEngine {
    fn kind(&self) -> EngineKind {
        EngineKind::Qemu
    }

    fn cpu(&self) -> Option<CpuModel> {
        None
    }

    fn boot(&self, config: MachineConfig) -> Result<Arc<dyn Machine>, Error> {
        let machine = QemuMachine::start(self, config, Start::Boot)?;
        match machine.resume() {
            Ok(()) => {}
            // A very short-lived guest can end before QEMU has answered.
            Err(_) if *machine.exit().borrow() == Some(Exit::Shutdown) => {}
            Err(error) => return Err(error),
        }
        Ok(Arc::new(machine))
    }

    fn prepare(&self, config: MachineConfig) -> Result<Arc<dyn Machine>, Error> {
        Ok(Arc::new(QemuMachine::start(self, config, Start::Incoming)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_version_is_read_from_the_banner() {
        let debian = "QEMU emulator version 7.2.22 (Debian 1:7.2+dfsg-7+deb12u18+b3)\n";
        assert_eq!(version(debian), Some((7, 2)));
        assert_eq!(version("QEMU emulator version 10.0.13\n"), Some((10, 0)));
        assert_eq!(version("QEMU emulator version next"), None);
    }

    #[test]
    fn a_missing_qemu_names_its_package() {
        let empty = tempfile::tempdir().unwrap();
        let error = find_program([empty.path().to_owned()].into_iter()).unwrap_err();
        assert!(error.to_string().contains("install the package qemu-system-x86"), "{error}");
    }
}
