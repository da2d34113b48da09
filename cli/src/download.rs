//! Writing a download to a file, or to standard output.

use std::fs::{self, File, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use ignite_client::Streaming;

use crate::output::{self, Stream, progress};
use crate::signals;

/// `mode` is that of a new file, before the umask.
pub async fn save(
    path: Option<PathBuf>,
    mode: u32,
    call: impl AsyncFnOnce() -> Result<Streaming<Bytes>>,
) -> Result<()> {
    let Some(path) = path.filter(|path| path != Path::new("-")) else {
        ensure!(
            !io::stdout().is_terminal(),
            "refusing to write an archive to a terminal; use -o FILE, or redirect the output"
        );
        return copy(call().await?, |data| output::raw(Stream::Stdout, data)).await;
    };
    let chunks = call().await?;
    let cannot_write = || format!("cannot write {}", path.display());
    let fill = async |mut file: &File| {
        copy(chunks, |data| file.write_all(data).with_context(cannot_write)).await
    };
    let existing = fs::metadata(&path).ok();
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        // A pipe or a device must be written to, never replaced.
        return fill(&File::create(&path).with_context(cannot_write)?).await;
    }
    // The name gets a whole archive or keeps what it had. A link keeps pointing to it.
    let real = fs::canonicalize(&path).or_else(|_| std::path::absolute(&path))?;
    let permissions = existing.map_or(Permissions::from_mode(mode), |old| old.permissions());
    signals::interruptible(async {
        let partial = tempfile::Builder::new()
            .prefix(".ignite-save-")
            .permissions(permissions)
            .tempfile_in(real.parent().unwrap_or(&real))
            .map_err(|error| io::Error::from(error.kind()))
            .with_context(cannot_write)?;
        fill(partial.as_file()).await?;
        partial.as_file().sync_all().with_context(cannot_write)?;
        partial.persist(&real).map(drop).map_err(|error| error.error).with_context(cannot_write)
    })
    .await
}

async fn copy(
    mut chunks: Streaming<Bytes>,
    mut write: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let bar = progress::transfer("Saving", None, false);
    while let Some(chunk) = chunks.message().await? {
        write(&chunk)?;
        bar.inc(chunk.len() as u64);
    }
    Ok(())
}
