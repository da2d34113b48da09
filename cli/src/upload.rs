//! Sending a file, or standard input, as the request stream of a call.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use futures_util::stream::{BoxStream, StreamExt};
use indicatif::ProgressBar;
use rustix::event::{PollFd, PollFlags, poll};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Response, Status};

const CHUNK_BYTES: usize = 256 << 10;

pub fn stdin() -> io::Result<File> {
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// A file or standard input, with its name and, if it has one, its size.
pub fn open_archive(path: Option<PathBuf>) -> Result<(File, String, Option<u64>)> {
    let (name, file) = match path.filter(|path| path != Path::new("-")) {
        Some(path) => (path.display().to_string(), File::open(path)),
        None => ("standard input".to_owned(), stdin()),
    };
    let file = file.with_context(|| format!("cannot open {name}"))?;
    ensure!(!file.is_terminal(), "no archive was given; use -i FILE, or pipe one in");
    let size = file.metadata().ok().filter(Metadata::is_file).map(|file| file.len());
    Ok((file, name, size))
}

/// The whole of a file, or of standard input for `-`.
pub fn read_small(path: &Path, max_bytes: usize) -> Result<Bytes> {
    let (mut data, is_stdin) = (Vec::new(), path == Path::new("-"));
    let name = if is_stdin { "standard input".into() } else { path.display().to_string() };
    let file = if is_stdin { stdin() } else { File::open(path) };
    let read = file.and_then(|file| file.take(max_bytes as u64 + 1).read_to_end(&mut data));
    read.with_context(|| format!("cannot read {name}"))?;
    ensure!(data.len() <= max_bytes, "{name} is over the limit of {} KiB", max_bytes >> 10);
    Ok(data.into())
}

/// Reads on a thread that nothing waits for, since a read of a terminal or pipe cannot be cancelled.
pub fn read_chunks(mut file: File, chunk_bytes: usize) -> ReceiverStream<io::Result<Bytes>> {
    let (sender, receiver) = mpsc::channel(2);
    thread::spawn(move || {
        let mut buffer = vec![0; chunk_bytes];
        loop {
            let chunk = match file.read(&mut buffer) {
                Ok(0) => return,
                Ok(length) => Ok(Bytes::copy_from_slice(&buffer[..length])),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                // Whoever shares the descriptor may have made it non-blocking.
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    let _ = poll(&mut [PollFd::new(&file, PollFlags::IN)], None);
                    continue;
                }
                Err(error) => Err(error),
            };
            let failed = chunk.is_err();
            if sender.blocking_send(chunk).is_err() || failed {
                return;
            }
        }
    });
    ReceiverStream::new(receiver)
}

/// Makes `call` with the contents of `file`. A failed read cancels the call, so that the daemon
/// never takes part of a file for the whole.
pub async fn send<T>(
    file: File,
    name: &str,
    bar: ProgressBar,
    call: impl AsyncFnOnce(BoxStream<'static, Bytes>) -> Result<Response<T>, Status>,
) -> Result<T> {
    let (failed, mut failure) = mpsc::unbounded_channel();
    let counter = bar.clone();
    let chunks = read_chunks(file, CHUNK_BYTES).then(move |chunk| {
        let chunk = chunk.map_err(|error| failed.send(error)).ok();
        counter.inc(chunk.as_ref().map_or(0, |chunk| chunk.len() as u64));
        async move {
            match chunk {
                Some(chunk) => chunk,
                None => std::future::pending().await,
            }
        }
    });
    let result = tokio::select! {
        answer = call(chunks.boxed()) => answer.map(Response::into_inner).map_err(Into::into),
        Some(error) = failure.recv() => Err(anyhow!("cannot read {name}: {error}")),
    };
    bar.finish_and_clear();
    result
}
