//! Brings one blob from a registry into the store, resuming where a connection broke.

use std::io::Write;

use reqwest::header::CONTENT_RANGE;
use reqwest::{Response, StatusCode};

use super::Client;
use super::retry::{Backoff, Failure};
use crate::blocking::unblock;
use crate::digest::Blob;
use crate::error::{Error, invalid};
use crate::progress::{Phase, Reporter};
use crate::store::{BlobWriter, Lease, cannot_write};

/// How much is gathered for each trip to a blocking thread.
const BATCH_BYTES: usize = 1 << 20;

pub async fn download(
    client: &Client,
    lease: &Lease,
    blob: &Blob,
    reporter: &mut Reporter,
) -> Result<(), Error> {
    let mut partial = Partial { lease: lease.clone(), writer: None, batch: Vec::new(), size: 0 };
    let mut backoff = Backoff::new(client.transport.settings.first_wait);
    let mut furthest = 0;
    while let Err(failure) = attempt(client, blob, &mut partial, reporter).await {
        if partial.size > furthest {
            furthest = partial.size;
            backoff.note_progress();
        }
        if matches!(failure, Failure::Transient { .. }) {
            reporter.report(Phase::Retrying, partial.size, blob.size);
        }
        backoff.wait(failure).await?;
    }
    let (writer, digest) = (partial.flush().await?, blob.digest.clone());
    unblock(move || writer.commit(Some(&digest))).await?;
    reporter.report(Phase::Downloaded, blob.size, blob.size);
    Ok(())
}

async fn attempt(
    client: &Client,
    blob: &Blob,
    partial: &mut Partial,
    reporter: &mut Reporter,
) -> Result<(), Failure> {
    // A connection can break after the last byte, and there is no range to ask for then.
    if partial.size == blob.size {
        return Ok(());
    }
    let mut response = client.blob(&blob.digest, partial.size).await?;
    let start = start_of(&response);
    if start != Some(partial.size) {
        partial.clear();
        if start != Some(0) {
            return Err(Failure::transient("the registry sent the wrong range".into()));
        }
    }
    while let Some(chunk) = client.transport.chunk(&mut response).await? {
        if partial.size + chunk.len() as u64 > blob.size {
            let size = blob.size;
            return Err(invalid!("the registry sent more than the {size} bytes declared").into());
        }
        partial.push(&chunk).await?;
        reporter.report(Phase::Downloading, partial.size, blob.size);
    }
    if partial.size < blob.size {
        let (got, size) = (partial.size, blob.size);
        return Err(Failure::transient(format!("the registry sent {got} of {size} bytes")));
    }
    Ok(())
}

/// The offset in the blob at which the response's body starts.
fn start_of(response: &Response) -> Option<u64> {
    if response.status() != StatusCode::PARTIAL_CONTENT {
        return Some(0);
    }
    let range = response.headers().get(CONTENT_RANGE)?.to_str().ok()?;
    range.strip_prefix("bytes ")?.split_once('-')?.0.parse().ok()
}

/// What has arrived so far.
struct Partial {
    lease: Lease,
    writer: Option<BlobWriter>,
    batch: Vec<u8>,
    size: u64,
}

impl Partial {
    fn clear(&mut self) {
        self.writer = None;
        self.batch.clear();
        self.size = 0;
    }

    async fn push(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.batch.extend_from_slice(bytes);
        self.size += bytes.len() as u64;
        if self.batch.len() >= BATCH_BYTES {
            self.writer = Some(self.flush().await?);
        }
        Ok(())
    }

    async fn flush(&mut self) -> Result<BlobWriter, Error> {
        let (lease, writer) = (self.lease.clone(), self.writer.take());
        let batch = std::mem::take(&mut self.batch);
        unblock(move || {
            let mut writer = writer.map_or_else(|| lease.writer(), Ok)?;
            writer.write_all(&batch).map_err(cannot_write)?;
            Ok(writer)
        })
        .await
    }
}
