//! What a teleport moves. Methods may block, and are called on a blocking thread.

use std::io;
use std::sync::Arc;

use ignite_vmm::{Mobility, Paged, Streamed};

/// As much of a [`Mobility`] as a teleport uses.
#[derive(Clone)]
pub enum Contents {
    Paged(Arc<dyn Paged>),
    Streamed(Arc<dyn Streamed>),
}

impl Contents {
    pub(crate) fn fingerprints(&self) -> Result<Vec<u64>, ignite_vmm::Error> {
        match self {
            Self::Paged(vm) => vm.fingerprints(),
            Self::Streamed(vm) => vm.fingerprints(),
        }
    }
}

impl From<Mobility> for Contents {
    fn from(mobility: Mobility) -> Self {
        match mobility {
            Mobility::Paged(vm) => Self::Paged(vm),
            Mobility::Streamed(vm) => Self::Streamed(vm),
        }
    }
}

/// A growing record that moves beside the VM, such as its log.
pub trait Companion: Send + Sync {
    /// The next piece, of at most 1 MiB. Empty when there is none for now.
    fn next_chunk(&self) -> io::Result<Vec<u8>>;

    /// Nothing may be appended once this returns. It is called just before the pause, or just
    /// after when a [`Streamed`] VM pauses itself, so it must not wait on the guest.
    fn freeze(&self);

    /// Follows [`Companion::freeze`] if the guest stays on the source.
    fn thaw(&self);
}

pub trait CompanionSink: Send + Sync {
    /// Receives each [`Companion::next_chunk`] whole and in order.
    fn append(&self, chunk: &[u8]) -> io::Result<()>;
}
