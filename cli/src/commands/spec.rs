//! The flags that describe a VM, shared by `run` and `service create`.

use std::env::{self, VarError};
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use futures_util::StreamExt;
use ignite_proto::api::{Chunk, VmSpec, Words};

use crate::client::Client;
use crate::output::progress;
use crate::{ports, units, upload};

/// The flags of one process, which `exec` has too.
#[derive(clap::Args)]
pub struct Process {
    /// Set a variable; KEY alone takes its value from here
    #[arg(short, long, value_name = "KEY=VALUE")]
    env: Vec<String>,
    /// The working directory
    #[arg(short, long, value_name = "DIR")]
    pub workdir: Option<String>,
    /// The user to run as, by name or number
    #[arg(short, long, value_name = "USER[:GROUP]")]
    pub user: Option<String>,
    /// Give the process a terminal
    #[arg(short, long)]
    pub tty: bool,
}

impl Process {
    pub fn env(&self) -> Result<Vec<String>> {
        let mut pairs = Vec::new();
        for entry in &self.env {
            ensure!(
                !entry.is_empty() && !entry.starts_with('='),
                "invalid variable {entry:?}: write it as KEY=VALUE"
            );
            if entry.contains('=') {
                pairs.push(entry.clone());
                continue;
            }
            match env::var(entry) {
                Ok(value) => pairs.push(format!("{entry}={value}")),
                Err(VarError::NotPresent) => {}
                Err(VarError::NotUnicode(_)) => bail!("the value of {entry} is not UTF-8"),
            }
        }
        Ok(pairs)
    }
}

#[derive(clap::Args)]
pub struct Spec {
    #[command(flatten)]
    pub process: Process,
    /// Replace the image's ENTRYPOINT and clear its CMD; empty for none
    #[arg(long, value_name = "PROGRAM")]
    entrypoint: Option<String>,
    /// The guest's host name [default: the start of the VM's id]
    #[arg(long)]
    hostname: Option<String>,
    /// The number of vCPUs [default: 1]
    #[arg(long, alias = "cpus", value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    vcpus: Option<u32>,
    /// The guest's memory, reserved on its node [default: 256M]
    #[arg(short, long, value_name = "SIZE", value_parser = units::mebibytes)]
    memory: Option<u64>,
    /// The most that the guest can write to its disk [default: 10G]
    #[arg(long, value_name = "SIZE", value_parser = units::mebibytes)]
    disk_size: Option<u64>,
    /// The signal that asks the workload to stop [default: the image's, or SIGTERM]
    #[arg(long, value_name = "SIGNAL")]
    stop_signal: Option<String>,
    /// How long the workload gets to stop before it is killed [default: 10]
    #[arg(long, value_name = "SECONDS")]
    stop_timeout: Option<u32>,
    /// Join a network; repeat for several, or give `none` [default: default]
    #[arg(long = "network", alias = "net", value_name = "NETWORK")]
    networks: Vec<String>,
    /// Publish a port on every node: [[IP:]HOST:]GUEST[/udp], or published=HOST,target=GUEST
    #[arg(short, long, value_name = "PORT", value_parser = ports::parse)]
    publish: Vec<ports::Published>,
    /// Begin connections to published TCP ports with a PROXY protocol header, version 2
    #[arg(long, requires = "publish")]
    proxy_protocol: bool,
    /// Boot this ELF kernel in place of the guest kernel
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,
    /// Boot the kernel bare, with no image; the arguments are its command line
    #[arg(long, requires = "kernel")]
    no_agent: bool,
    /// The image, then the command to run in place of its CMD
    // One list, so that every word after the image belongs to the guest, even one like our flags.
    #[arg(value_names = ["IMAGE", "COMMAND"], num_args = 1.., trailing_var_arg = true)]
    #[arg(required_unless_present = "no_agent")]
    words: Vec<String>,
}

impl Spec {
    /// Uploads the kernel, if there is one.
    pub async fn resolve(self, client: &Client) -> Result<VmSpec> {
        let mut words = self.words.into_iter();
        let mut ports: Vec<_> =
            self.publish.into_iter().flat_map(|published| published.0).collect();
        for port in ports.iter_mut().filter(|port| port.protocol == "tcp") {
            port.proxy_protocol |= self.proxy_protocol;
        }
        Ok(VmSpec {
            networks: self.networks,
            ports,
            image: if self.no_agent { String::new() } else { words.next().unwrap_or_default() },
            command: words.collect(),
            entrypoint: self.entrypoint.map(|program| Words {
                words: Some(program).into_iter().filter(|word| !word.is_empty()).collect(),
            }),
            env: self.process.env()?,
            workdir: self.process.workdir.unwrap_or_default(),
            user: self.process.user.unwrap_or_default(),
            vcpus: self.vcpus.unwrap_or_default(),
            memory_mb: self.memory.unwrap_or_default(),
            disk_mb: self.disk_size.unwrap_or_default(),
            tty: self.process.tty,
            stdin: false,
            stop_signal: self.stop_signal.unwrap_or_default(),
            stop_timeout_seconds: self.stop_timeout,
            hostname: self.hostname.unwrap_or_default(),
            kernel: match &self.kernel {
                Some(path) => upload_kernel(client, path).await?,
                None => String::new(),
            },
            no_agent: self.no_agent,
        })
    }
}

async fn upload_kernel(client: &Client, path: &Path) -> Result<String> {
    let name = path.display().to_string();
    let file = File::open(path).with_context(|| format!("cannot open the kernel {name}"))?;
    let bar = progress::transfer("Sending the kernel", Some(file.metadata()?.len()), false);
    let stored = upload::send(file, &name, bar, async |chunks| {
        client.images().upload_kernel(chunks.map(|data| Chunk { data })).await
    });
    Ok(stored.await?.id)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use crate::commands::{Cli, Command};

    #[test]
    fn words_after_the_image_are_the_guests() {
        let line = "ignite run -it -e A=1 alpine -e --format json -- --help";
        let Command::Run(run) = Cli::parse_from(line.split(' ')).command else { panic!() };
        assert_eq!(run.spec.process.env, ["A=1"]);
        assert_eq!(run.spec.words.join(" "), "alpine -e --format json -- --help");
    }
}
