//! What a guest writes to its serial port.
//!
//! A bare kernel's console is its log. Otherwise only the last of it is kept, to say why a guest died.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ignite_node_common::system::now_ms;
use ignite_node_storage::log::Log;
use ignite_proto::store::LogRecord;
use ignite_vmm::Lease;
use tokio::sync::watch;

const KEPT_BYTES: usize = 8 << 10;
/// With no ACPI, a kernel that stops for good tells nobody but its console.
const LAST_WORDS: [(&str, Halt); 4] = [
    ("reboot: Power off not available", Halt::PoweredOff),
    ("reboot: Power down", Halt::PoweredOff),
    ("reboot: System halted", Halt::Halted),
    ("---[ end Kernel panic", Halt::Panicked),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Halt {
    PoweredOff,
    Halted,
    Panicked,
}

#[derive(Clone)]
pub struct Console {
    recent: Arc<Mutex<VecDeque<u8>>>,
    /// What the kernel seems to have announced. A workload can write the same words.
    pub halt: watch::Sender<Option<Halt>>,
    /// With the VM's run.
    log: Option<(Arc<Log>, u64)>,
    /// For a harness, with the VM's id.
    copy: Option<Arc<(File, String)>>,
}

impl Console {
    pub fn new(log: Option<(Arc<Log>, u64)>) -> Self {
        Self { recent: Arc::default(), halt: watch::Sender::default(), log, copy: None }
    }

    /// If `file` exists, each line that is logged is also added to it, after the VM's id and the
    /// time since the host's boot. So a harness can hear a guest that has no network.
    pub fn copied_to(self, file: Option<&Path>, vm_id: &str) -> Self {
        let file = file
            .filter(|_| self.log.is_some())
            .and_then(|it| File::options().append(true).open(it).ok());
        Self { copy: file.map(|file| Arc::new((file, vm_id.into()))), ..self }
    }

    fn recent(&self) -> MutexGuard<'_, VecDeque<u8>> {
        self.recent.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Logs a line that has not ended yet.
    pub fn drain(&self) {
        let Some((log, run)) = &self.log else { return };
        let mut recent = self.recent();
        if !recent.is_empty() {
            if let Some((file, vm_id)) =
                self.copy.as_deref().filter(|_| recent.back() == Some(&b'\n'))
            {
                let head = format!("{vm_id} {} ", Lease::now().as_micros());
                let _ = (&*file).write_all(&[head.as_bytes(), recent.make_contiguous()].concat());
            }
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

fn announced_by_last_line(text: &VecDeque<u8>) -> Option<Halt> {
    let start = text.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
    let line: String = text.range(start..).map(|byte| char::from(*byte)).collect();
    let stamp = line.strip_prefix('[').and_then(|rest| rest.split_once("] "));
    let words = stamp.map_or(&*line, |(_, words)| words);
    LAST_WORDS.iter().find(|(start, _)| words.starts_with(start)).map(|(_, halt)| *halt)
}

impl Write for Console {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(KEPT_BYTES)];
        let mut recent = self.recent();
        for byte in bytes {
            if *byte == b'\n'
                && let Some(halt) = announced_by_last_line(&recent)
            {
                self.halt.send_replace(Some(halt));
            }
            recent.push_back(*byte);
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kernels_last_words_are_heard_in_any_pieces() {
        for (text, expected) in [
            ("a\r\nreboot: System halted\r\n", Some(Halt::Halted)),
            ("[    1.5] reboot: Power down\r\nmore\n", Some(Halt::PoweredOff)),
            ("---[ end Kernel panic - not syncing: x ]---\n", Some(Halt::Panicked)),
            ("it said reboot: System halted\n", None),
        ] {
            for size in [1, 7, 100] {
                let mut console = Console::new(None);
                text.as_bytes().chunks(size).for_each(|piece| console.write_all(piece).unwrap());
                assert_eq!(*console.halt.borrow(), expected, "{text}");
            }
        }
    }
}
