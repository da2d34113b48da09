//! What a guest writes to its serial port.
//!
//! A bare kernel's console is its log. Otherwise only the last of it is kept, to say why a guest died.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ignite_node_common::system::now_ms;
use ignite_node_storage::log::Log;
use ignite_proto::store::LogRecord;

const KEPT_BYTES: usize = 8 << 10;

#[derive(Clone)]
pub struct Console {
    recent: Arc<Mutex<VecDeque<u8>>>,
    /// With the VM's run.
    log: Option<(Arc<Log>, u64)>,
}

impl Console {
    pub fn new(log: Option<(Arc<Log>, u64)>) -> Self {
        Self { recent: Arc::default(), log }
    }

    fn recent(&self) -> MutexGuard<'_, VecDeque<u8>> {
        self.recent.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Logs a line that has not ended yet.
    pub fn drain(&self) {
        let Some((log, run)) = &self.log else { return };
        let mut recent = self.recent();
        if !recent.is_empty() {
            let (time, data) = (now_ms(), recent.drain(..).collect());
            // A full disk loses console output, and must not stop the vCPU that wrote it.
            let _ = log.append(&LogRecord { time, run: *run, data, ..LogRecord::default() });
        }
    }

    /// The kernel's panic message if there is one, or else its last line.
    pub fn last_message(&self) -> Option<String> {
        let text = String::from_utf8_lossy(self.recent().make_contiguous()).into_owned();
        let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let panic = lines.clone().find(|line| line.contains("Kernel panic"));
        panic.or_else(|| lines.next_back()).map(str::to_owned)
    }
}

impl Write for Console {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(KEPT_BYTES)];
        let mut recent = self.recent();
        recent.extend(bytes);
        if self.log.is_none() {
            let excess = recent.len().saturating_sub(KEPT_BYTES);
            recent.drain(..excess);
        } else if bytes.contains(&b'\n') || recent.len() >= KEPT_BYTES {
            drop(recent);
            self.drain();
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
