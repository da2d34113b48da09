//! Reads batches of pages and puts them on one connection.

use std::mem;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use bytes::Bytes;
use ignite_proto::teleport::{Pages, step};
use ignite_vmm::{Extent, Paged, Region};
use zstd::bulk::Compressor;

use super::transfer::Transfer;
use crate::Error;
use crate::compression::{self, Compression};
use crate::gate::Gate;
use crate::pages::{self, BATCH, ZeroPages};
use crate::wire::Link;

/// Buffers that QUIC has finished with. A fresh one would cost a page fault for every page.
type BufferPool = Arc<Mutex<Vec<Vec<u8>>>>;

struct Buffer {
    bytes: Vec<u8>,
    pool: BufferPool,
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.lock().unwrap_or_else(PoisonError::into_inner).push(mem::take(&mut self.bytes));
    }
}

pub(super) struct Pump {
    transfer: Arc<Transfer>,
    vm: Arc<dyn Paged>,
    pool: BufferPool,
    compression: Compression,
    compressor: Option<Compressor<'static>>,
}

impl Pump {
    pub fn new(transfer: Arc<Transfer>, vm: Arc<dyn Paged>) -> Self {
        let compression = Compression::new(transfer.options.max_bandwidth);
        Self { transfer, vm, pool: BufferPool::default(), compression, compressor: None }
    }

    /// `region` comes with its index among the VM's regions.
    pub async fn send(
        &mut self,
        link: &mut Link,
        (index, region): (u32, Region),
        batch: Vec<Extent>,
        zero_pages: ZeroPages,
    ) -> Result<(), Error> {
        let (began, covered) = (Instant::now(), pages::total(&batch));
        let spare = self.pool.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let bytes = spare.unwrap_or_else(|| vec![0; BATCH]);
        let mut buffer = Buffer { bytes, pool: self.pool.clone() };
        let pack = move |vm: &(dyn Paged + 'static)| {
            let read = |offset, into: &mut [u8]| vm.read(region, offset, into);
            let (runs, len) = pages::pack(&batch, zero_pages, &mut buffer.bytes, read)?;
            // A buffer is held until it is acknowledged, which a few pages are not worth.
            let data = match len < BATCH / 4 {
                true => Bytes::copy_from_slice(&buffer.bytes[..len]),
                false => Bytes::from_owner(buffer).slice(..len),
            };
            Ok::<_, ignite_vmm::Error>((runs, data))
        };
        let (runs, data) = match region {
            Region::Ram => pack(&*self.vm)?,
            Region::Disk(_) => Gate::unordered().call(&self.vm, pack).await?,
        };
        let len = data.len() as u64;
        if !runs.is_empty() {
            let compressed = self.compress(&data);
            let compressed_len = compressed.as_ref().map(|frame| frame.len() as u32);
            let (pages, meter) =
                (Pages { region: index, runs, compressed_len }, &self.transfer.meter);
            link.send_step(step::Kind::Pages(pages), meter).await?;
            link.send_bare(compressed.unwrap_or(data), meter).await?;
            self.compression.record(len, compressed_len.map_or(len, u64::from), began.elapsed());
        }
        self.transfer.has_covered(covered);
        // Lets QUIC encrypt the batch while it is in the cache, and get a word in among zero pages.
        tokio::task::yield_now().await;
        Ok(())
    }

    /// `None` if the pages go as they are.
    fn compress(&mut self, data: &[u8]) -> Option<Bytes> {
        if !self.compression.is_on() {
            return None;
        }
        if self.compressor.is_none() {
            self.compressor = Compressor::new(compression::LEVEL).ok();
        }
        let mut frame = self.compressor.as_mut()?.compress(data).ok()?;
        frame.shrink_to_fit();
        (frame.len() < data.len()).then(|| frame.into())
    }
}
