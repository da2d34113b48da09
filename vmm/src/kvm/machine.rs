//! A machine's life: starting its threads, pausing them, and letting go of everything.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::thread::JoinHandle;

use tokio::sync::watch;

use super::confine::Role;
use super::gate::Gate;
use super::layout::MIB;
use super::parts::Parts;
use super::vcpu;
use super::virtio::Worker;
use crate::{Error, Exit, Machine, Mobility, Pausable, lock};

pub struct KvmMachine(Arc<Core>);

/// Shared by the [`Machine`] and its [`crate::Paged`] view. Its threads hold no reference to it.
pub struct Core {
    pub gate: Arc<Gate>,
    /// Held throughout a pause, resume, save or restore, so that they never overlap.
    pub stage: Mutex<Stage>,
    /// The name of the contents that the recorded changes start from.
    pub baseline: Mutex<Option<String>>,
    /// `None` once destroyed.
    parts: RwLock<Option<Parts>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Prepared, with no vCPU or device state yet.
    Empty,
    /// Has a guest that has not yet run here.
    Loaded,
    Started,
}

impl KvmMachine {
    pub fn empty(parts: Parts) -> Result<Arc<dyn Machine>, Error> {
        Self::spawn(parts, Stage::Empty)
    }

    pub fn start(parts: Parts, entry: u64) -> Result<Arc<dyn Machine>, Error> {
        lock(&parts.vcpus[0]).enter_at(entry).map_err(Error::host("set the boot registers"))?;
        let machine = Self::spawn(parts, Stage::Loaded)?;
        machine.resume()?;
        Ok(machine)
    }

    fn spawn(parts: Parts, stage: Stage) -> Result<Arc<dyn Machine>, Error> {
        let core = Core {
            gate: Gate::new(parts.lease.clone()),
            stage: Mutex::new(stage),
            baseline: Mutex::default(),
            parts: RwLock::new(Some(parts)),
            threads: Mutex::default(),
        };
        core.with_parts(|parts| {
            let mut threads = lock(&core.threads);
            for (id, vcpu) in parts.vcpus.iter().enumerate() {
                let (vcpu, bus) = (Arc::clone(vcpu), Arc::clone(&parts.bus));
                let name = format!("vcpu{id} {}", parts.label);
                threads.push(
                    core.gate.spawn(&name, Role::Vcpu, move |gate| lock(&vcpu).run(gate, &bus))?,
                );
            }
            for device in &parts.bus.devices {
                let worker = Worker(Arc::clone(device));
                let name = format!("{} {}", device.name(), parts.label);
                threads.push(core.gate.spawn(&name, device.role(), move |gate| worker.run(gate))?);
            }
            if parts.lease.is_some() {
                threads.push(core.gate.spawn(
                    &format!("lease {}", parts.label),
                    Role::Lease,
                    Gate::watch_lease,
                )?);
            }
            Ok(())
        })?;
        Ok(Arc::new(Self(Arc::new(core))))
    }
}

impl Core {
    pub fn with_parts<T>(
        &self,
        action: impl FnOnce(&Parts) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let parts = self.parts.read().unwrap_or_else(PoisonError::into_inner);
        action(parts.as_ref().ok_or(Error::Stopped)?)
    }

    /// The gate must be closed.
    fn count_stillness(&self) -> Result<(), Error> {
        self.with_parts(|parts| {
            parts.vcpus.iter().for_each(|vcpu| lock(vcpu).count_stillness());
            Ok(())
        })
    }

    fn destroy(&self) {
        // Held to the end, so that a second caller too returns only when all is gone.
        let mut threads = lock(&self.threads);
        if self.gate.stop(Exit::Destroyed) {
            // The gate has already turned any panic into the machine's exit.
            threads.drain(..).for_each(|thread| drop(thread.join()));
        } else {
            // A thread keeps alive whatever it uses, and ends when its call returns.
            tracing::warn!(
                "a destroyed VM has a thread stuck in I/O; it frees the VM when it ends"
            );
            threads.clear();
        }
        let parts = self.parts.write().unwrap_or_else(PoisonError::into_inner).take();
        drop(parts);
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        self.destroy();
    }
}

impl Pausable for KvmMachine {
    fn pause(&self) -> Result<(), Error> {
        let _stage = lock(&self.0.stage);
        self.0.gate.close()?;
        // If it was paused already, what is saved next must tell of that time too.
        self.0.count_stillness()
    }

    fn resume(&self) -> Result<(), Error> {
        let mut stage = lock(&self.0.stage);
        self.0.gate.check_alive()?;
        if *stage == Stage::Empty {
            return Err(Error::Config("a prepared VM cannot run before it is restored".into()));
        }
        if *stage == Stage::Loaded {
            self.0.with_parts(|parts| {
                vcpu::refresh_clocks(&parts.vcpus).map_err(Error::host("set the guest's clocks"))
            })?;
        }
        if !self.0.gate.is_open() {
            self.0.count_stillness()?;
        }
        *stage = Stage::Started;
        self.0.gate.open()
    }
}

impl Machine for KvmMachine {
    fn destroy(&self) {
        self.0.destroy();
    }

    fn exit(&self) -> watch::Receiver<Option<Exit>> {
        self.0.gate.exit()
    }

    fn connect_port(&self, number: usize) -> Result<UnixStream, Error> {
        self.0.with_parts(|parts| {
            let channel = parts.channels.get(number).ok_or_else(|| Error::no_port(number))?;
            let stream = channel.connect().map_err(Error::host("open the VM's channel"))?;
            if number > 0 {
                channel.widen(&stream);
            }
            parts.console().wake();
            // Checked last: a machine that stops after this closes the new connection.
            self.0.gate.check_alive().map(|()| stream)
        })
    }

    fn memory_mib(&self) -> u64 {
        self.0.with_parts(|parts| Ok(parts.vm.ram.granted_bytes() / MIB)).unwrap_or(0)
    }

    fn grow(&self, memory_mib: u64) -> Result<(), Error> {
        self.0.with_parts(|parts| parts.vm.grow(memory_mib.saturating_mul(MIB)))
    }

    fn mac(&self) -> Option<[u8; 6]> {
        self.0.with_parts(|parts| Ok(parts.mac)).ok()?
    }

    fn mobility(&self) -> Mobility {
        Mobility::Paged(self.0.clone())
    }
}
