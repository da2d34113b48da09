//! Files that arrive or leave as streams of chunks, for code that reads and writes by blocking.

use std::io::{self, BufWriter, Read, Write};

use bytes::{Buf, Bytes};
use futures_util::{Stream, StreamExt};
use ignite_proto::api::Chunk;
use tokio::runtime::Handle;
use tonic::Status;

use crate::stream::Sink;

/// Blobs, archives and kernels are streamed in pieces of this size.
pub const CHUNK_BYTES: usize = 256 << 10;

/// Use on a blocking thread only.
pub struct Upload<S> {
    chunks: S,
    current: Bytes,
    runtime: Handle,
}

impl<S> Upload<S> {
    pub fn new(first: Bytes, chunks: S) -> Self {
        Self { chunks, current: first, runtime: Handle::current() }
    }
}

impl<S: Stream<Item = Result<Bytes, Status>> + Unpin> Read for Upload<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.is_empty() {
            match self.runtime.block_on(self.chunks.next()) {
                Some(Ok(chunk)) => self.current = chunk,
                Some(Err(status)) => {
                    return Err(io::Error::other(format!(
                        "the upload broke off: {}",
                        status.message()
                    )));
                }
                None => return Ok(0),
            }
        }
        let count = buffer.len().min(self.current.len());
        self.current.copy_to_slice(&mut buffer[..count]);
        Ok(count)
    }
}

/// Use on a blocking thread only.
pub fn download(sink: Sink<Chunk>) -> impl Write {
    in_chunks(move |data| sink.blocking_send(Chunk { data }).map_err(io::Error::other))
}

pub fn in_chunks(send: impl FnMut(Bytes) -> io::Result<()>) -> impl Write {
    BufWriter::with_capacity(CHUNK_BYTES, Chunks(send))
}

struct Chunks<F>(F);

impl<F: FnMut(Bytes) -> io::Result<()>> Write for Chunks<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let data = Bytes::copy_from_slice(&bytes[..bytes.len().min(CHUNK_BYTES)]);
        let count = data.len();
        self.0(data).map(|()| count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
