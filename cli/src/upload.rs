//! Files and standard input, as the sources of uploads.

use std::error::Error as _;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use futures_util::stream::{BoxStream, StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use rustix::event::{PollFd, PollFlags, poll};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::io::StreamReader;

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

pub type Source = StreamReader<BoxStream<'static, io::Result<Bytes>>, Bytes>;

/// Makes `call` with the contents of `file`, and shows its progress.
pub async fn send<T>(
    file: File,
    name: &str,
    bar: ProgressBar,
    call: impl AsyncFnOnce(Source) -> ignite_client::Result<T>,
) -> Result<T> {
    let counter = bar.clone();
    let count = move |chunk: &Bytes| counter.inc(chunk.len() as u64);
    let result = call(Source::new(read_chunks(file, CHUNK_BYTES).inspect_ok(count).boxed())).await;
    bar.finish_and_clear();
    result.map_err(|error| match (error.kind(), error.source()) {
        (ignite_client::ErrorKind::Io, Some(cause)) => anyhow!("cannot read {name}: {cause}"),
        _ => error.into(),
    })
}
