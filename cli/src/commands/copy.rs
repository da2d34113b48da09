//! `ignite cp`.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::OwnedFd;
use std::thread;

use anyhow::{Context, Result, anyhow, bail};
use ignite_client::Client;
use ignite_client::api::{CopyFromVmRequest, CopyToVmRequest};
use ignite_copy::{CONTENT, pack, root_of, unpack};

use super::Globals;
use crate::output::progress;
use crate::{download, upload};

#[derive(clap::Args)]
pub struct Cp {
    /// Keep owners and set-id bits
    #[arg(short, long)]
    archive: bool,
    /// If the source is a symbolic link, copy what it points to
    #[arg(short = 'L', long)]
    follow_link: bool,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
    /// A path, VM:PATH, or - for a tar on standard input; DIR/. is a folder's content
    source: String,
    /// A path, VM:PATH, or - for a tar on standard output
    destination: String,
}

/// A local path with a colon in it begins with `/` or `.`, or has a slash before the colon.
fn in_vm(text: &str) -> Option<(String, String)> {
    let (vm, path) =
        text.split_once(':').filter(|(vm, _)| !vm.starts_with('.') && !vm.contains('/'))?;
    Some((vm.to_owned(), format!("/{}", path.trim_start_matches('/'))))
}

fn join(work: thread::JoinHandle<io::Result<()>>) -> Result<()> {
    Ok(work.join().map_err(|_| anyhow!("the copy broke off"))??)
}

impl Cp {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match (in_vm(&self.source), in_vm(&self.destination)) {
            (Some((vm, path)), None) => self.fetch(&globals.connect().await?, vm, path).await,
            (None, Some((vm, path))) => self.send(&globals.connect().await?, vm, path).await,
            _ => bail!("exactly one of the two paths must be in a VM, as VM:PATH"),
        }
    }

    async fn fetch(self, client: &Client, vm: String, path: String) -> Result<()> {
        let root = root_of(&path).to_owned();
        let request = CopyFromVmRequest { vm, path, follow_link: self.follow_link };
        let mut chunks = client.copy_from_vm(request).await?;
        if self.destination == "-" {
            return download::save(None, 0, async || Ok(chunks)).await;
        }
        let (reader, mut writer) = io::pipe()?;
        let unpacking =
            thread::spawn(move || unpack(reader, &root, &self.destination, self.archive));
        let bar = progress::transfer("Copying", None, self.quiet);
        while let Some(chunk) = chunks.message().await? {
            if writer.write_all(&chunk).is_err() {
                break;
            }
            bar.inc(chunk.len() as u64);
        }
        drop(writer);
        join(unpacking).context("cannot write the copy")
    }

    async fn send(self, client: &Client, vm: String, path: String) -> Result<()> {
        let (file, root, packing) = if self.source == "-" {
            (upload::open_archive(None)?.0, CONTENT.to_owned(), None)
        } else {
            let ((reader, writer), source) = (io::pipe()?, self.source.clone());
            let packing =
                thread::spawn(move || pack(&source, self.follow_link, BufWriter::new(writer)));
            (File::from(OwnedFd::from(reader)), root_of(&self.source).to_owned(), Some(packing))
        };
        let request =
            CopyToVmRequest { vm, path, root, keep_owners: self.archive, data: Default::default() };
        let bar = progress::transfer("Copying", None, self.quiet);
        let copy = async |tar| client.copy_to_vm(request, tar).await;
        let sent = upload::send(file, &self.source, bar, copy).await;
        // A failure here cuts the archive short, so it explains whatever the guest said.
        match packing.filter(|packing| sent.is_ok() || packing.is_finished()).map(join) {
            Some(Err(error)) if !is_broken_pipe(&error) => {
                Err(error.context("cannot read the source"))
            }
            _ => sent.map(drop),
        }
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
