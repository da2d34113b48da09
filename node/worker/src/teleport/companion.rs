//! What travels beside a guest: its log, and its connections to services.
//!
//! Each chunk starts with its kind. A log chunk then has a 64-bit little-endian position and the
//! frames from there.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use ignite_node_network::Attachment;
use ignite_node_storage::log::{Frames, Log};
use ignite_teleport::{Companion, CompanionSink};

use crate::vm::{Instance, Output, Prepared};

const LOG: u8 = 1;
const FLOWS: u8 = 2;

pub struct Packer {
    output: Arc<Output>,
    network: Option<Arc<Attachment>>,
    position: AtomicU64,
    /// Set for the pause, after which the guest opens no more connections.
    are_flows_due: AtomicBool,
}

impl Packer {
    pub fn new(instance: &Instance) -> Self {
        let (output, network) = (instance.output.clone(), instance.network.clone());
        Self { output, network, position: AtomicU64::new(0), are_flows_due: AtomicBool::new(false) }
    }
}

impl Companion for Packer {
    fn next_chunk(&self) -> io::Result<Vec<u8>> {
        self.output.drain_console();
        if let Some(frames) = self.output.log.read(self.position.load(SeqCst))? {
            self.position.store(frames.end(), SeqCst);
            return Ok([&[LOG], &frames.position.to_le_bytes()[..], &frames.bytes].concat());
        }
        Ok(match &self.network {
            Some(network) if self.are_flows_due.swap(false, SeqCst) => {
                [vec![FLOWS], network.export_flows()].concat()
            }
            _ => Vec::new(),
        })
    }

    fn freeze(&self) {
        self.output.freeze();
        self.are_flows_due.store(true, SeqCst);
    }

    fn thaw(&self) {
        self.output.thaw();
    }
}

pub struct Unpacker {
    log: Arc<Log>,
    network: Option<Arc<Attachment>>,
}

impl Unpacker {
    pub fn new(prepared: &Prepared) -> Self {
        Self { log: prepared.log.clone(), network: prepared.network.clone() }
    }
}

impl CompanionSink for Unpacker {
    fn append(&self, chunk: &[u8]) -> io::Result<()> {
        match (chunk.split_first(), &self.network) {
            (Some((&LOG, rest)), _) => {
                let (position, bytes) =
                    rest.split_first_chunk().ok_or(io::ErrorKind::InvalidData)?;
                self.log.append_frames(&Frames {
                    position: u64::from_le_bytes(*position),
                    bytes: bytes.to_vec(),
                })
            }
            (Some((&FLOWS, flows)), Some(network)) => {
                network.import_flows(flows).map_err(io::Error::other)
            }
            _ => Err(io::Error::other("the source sent something that this release does not know")),
        }
    }
}
