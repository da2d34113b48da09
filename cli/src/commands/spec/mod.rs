//! The flags that describe a VM, shared by `run`, `service create` and `service update`.

mod change;
mod confinement;
mod health;
mod process;

use std::fs::File;
use std::mem::take;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use ignite_client::Client;
use ignite_client::api::{Dns, FileGrant, Logging, Mount, NetworkAlias, ServiceChange, Words};

pub(crate) use self::change::set;
pub use self::change::{added, into_description};
use self::confinement::Confine;
use self::health::Health;
pub use self::process::{Process, variables};
use crate::mounts::{Locator, Scope};
use crate::output::progress;
use crate::{mounts, ports, units, upload};

/// Each is a change to a description, which starts out empty for something new.
#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    pub process: Process,
    /// Replace the image's ENTRYPOINT and clear its CMD; empty for none
    #[arg(long, value_name = "PROGRAM")]
    entrypoint: Option<String>,
    /// The guest's host name [default: the start of the VM's id]
    #[arg(long)]
    hostname: Option<String>,
    /// Put a reaper before the workload, which is otherwise PID 1
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    init: Option<bool>,
    /// The number of vCPUs [default: 1]
    #[arg(long, visible_aliases = ["cpus", "limit-cpu"], value_name = "N", value_parser = units::cpus)]
    vcpus: Option<u32>,
    /// A fixed size for the guest's memory [default: 256M, growing as it needs]
    #[arg(short, long, visible_alias = "limit-memory", value_name = "SIZE", value_parser = units::mebibytes)]
    memory: Option<u64>,
    /// The least memory that the guest starts with
    #[arg(long, visible_alias = "memory-reservation", value_name = "SIZE", value_parser = units::mebibytes)]
    reserve_memory: Option<u64>,
    /// The most that the guest can write to its disk [default: 10G]
    #[arg(long, value_name = "SIZE", value_parser = units::mebibytes)]
    disk_size: Option<u64>,
    /// The signal that asks the workload to stop [default: the image's, or SIGTERM]
    #[arg(long, value_name = "SIGNAL")]
    stop_signal: Option<String>,
    /// How long the workload gets to stop before it is killed [default: 10s]
    #[arg(long, visible_alias = "stop-grace-period", value_name = "TIME", value_parser = units::seconds)]
    stop_timeout: Option<u32>,
    /// Join a network: NAME, `none`, or name=NAME,alias=ALIAS [default: default]
    #[arg(long, alias = "net", value_name = "NETWORK", value_parser = parse_network)]
    network: Vec<(String, Vec<String>)>,
    /// Its address in its first network; of a service, the one that leads to its replicas
    #[arg(long, value_name = "ADDRESS")]
    ip: Option<String>,
    /// Another name for it, on all its networks
    #[arg(long, value_name = "NAME")]
    network_alias: Vec<String>,
    /// Publish a port on every node: [[IP:]HOST:]GUEST[/udp], or published=HOST,target=GUEST
    #[arg(short, long, value_name = "PORT", value_parser = ports::parse)]
    publish: Vec<ports::Published>,
    /// Begin connections to published TCP ports with a PROXY protocol header, version 2
    #[arg(long, requires = "publish")]
    proxy_protocol: bool,
    /// Add a line to /etc/hosts
    #[arg(long, value_name = "NAME:ADDRESS")]
    add_host: Vec<String>,
    /// Ask this server, and not the host's, for names that are not the swarm's
    #[arg(long, value_name = "ADDRESS")]
    dns: Vec<String>,
    /// Look for short names in this domain, and not in the host's; `.` for none
    #[arg(long, value_name = "DOMAIN")]
    dns_search: Vec<String>,
    /// Add an option to /etc/resolv.conf
    #[arg(long, alias = "dns-opt", value_name = "OPTION")]
    dns_option: Vec<String>,
    /// Mount a host's path, a volume or a folder in memory: type=bind|volume|tmpfs,source=PATH|NAME,target=PATH[,readonly]
    #[arg(long, value_parser = mounts::parse_mount)]
    mount: Vec<Mount>,
    /// Mount a host's path or a volume, which is created if need be
    #[arg(short, long, value_name = "SOURCE:PATH[:ro]", value_parser = mounts::parse_volume)]
    volume: Vec<Mount>,
    /// Mount a folder in memory
    #[arg(long, value_name = "PATH[:OPTIONS]", value_parser = mounts::parse_tmpfs)]
    tmpfs: Vec<Mount>,
    /// The size of /dev/shm [default: half of the memory]
    #[arg(long, value_name = "SIZE", value_parser = mounts::size)]
    shm_size: Option<u64>,
    /// Make the root filesystem read-only
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    read_only: Option<bool>,
    /// Give it a secret, in /run/secrets: NAME, or source=NAME,target=FILE,uid=N,gid=N,mode=0400
    #[arg(long, value_parser = mounts::parse_grant)]
    secret: Vec<FileGrant>,
    /// Give it a config, at /NAME; spelled as --secret
    #[arg(long, value_parser = mounts::parse_grant)]
    config: Vec<FileGrant>,
    /// Set a parameter of the guest's kernel
    #[arg(long, value_name = "KEY=VALUE", value_parser = units::pair)]
    sysctl: Vec<(String, String)>,
    /// Also send its output to syslog, journald, gelf or fluentd; local sends it nowhere
    #[arg(long, value_name = "DRIVER")]
    log_driver: Option<String>,
    /// Set an option of the log driver, as in Docker
    #[arg(long, value_name = "KEY=VALUE", value_parser = units::pair)]
    log_opt: Vec<(String, String)>,
    /// Run only on nodes where this holds, such as node.labels.zone==east
    #[arg(long)]
    constraint: Vec<String>,
    /// Take a snapshot this often; 0 for never
    #[arg(long, value_name = "TIME", value_parser = units::millis)]
    snapshot_every: Option<u64>,
    /// How many of those to keep [default: 24]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    snapshot_keep: Option<u32>,
    /// Boot this in place of the guest kernel: an ELF file, or the kernel of a VM image
    #[arg(long, value_name = "FILE|NAME:TAG")]
    kernel: Option<PathBuf>,
    #[command(flatten)]
    confine: Confine,
    #[command(flatten)]
    health: Health,
}

fn parse_network(text: &str) -> Result<(String, Vec<String>)> {
    let (mut name, mut aliases) = (text, Vec::new());
    for (key, value) in mounts::fields(text).filter(|_| text.contains('=')) {
        match key {
            "name" => name = value,
            "alias" => aliases.push(value.to_owned()),
            _ => bail!("{key:?} is neither name nor alias"),
        }
    }
    Ok((name.to_owned(), aliases))
}

impl Options {
    /// Uploads any kernel and files. As in Docker, a service's entrypoint is a command line.
    pub async fn change(mut self, client: &Client, is_service: bool) -> Result<ServiceChange> {
        let min_memory_mb = self.reserve_memory.unwrap_or(0);
        let mut change = ServiceChange { min_memory_mb, ..Default::default() };
        self.add_entries(&mut change)?;
        set!(change, spec.workdir, self.process.workdir);
        set!(change, spec.user, self.process.user);
        set!(change, spec.tty, self.process.tty.then_some(true));
        if let Some(program) = self.entrypoint {
            let words = if is_service { split(&program)? } else { vec![program] };
            let words = if words == [""] { Vec::new() } else { words };
            added(&mut change).0.entrypoint = Some(Words { words });
        }
        set!(change, spec.hostname, self.hostname);
        set!(change, spec.ip, self.ip);
        set!(change, spec.init, self.init.map(Some));
        set!(change, spec.vcpus, self.vcpus);
        set!(change, spec.memory_mb, self.memory);
        set!(change, spec.grow_memory, self.memory.map(|_| false));
        set!(change, spec.disk_mb, self.disk_size);
        set!(change, spec.stop_signal, self.stop_signal);
        set!(change, spec.stop_timeout_seconds, self.stop_timeout.map(Some));
        set!(change, spec.snapshot_every_ms, self.snapshot_every);
        set!(change, spec.snapshot_keep, self.snapshot_keep);
        set!(change, spec.read_only, self.read_only);
        // One driver's options mean nothing to another.
        change.replace.extend(self.log_driver.as_ref().map(|_| "spec.logging".into()));
        if self.log_driver.is_some() || !self.log_opt.is_empty() {
            let (driver, options) = (self.log_driver.unwrap_or_default(), self.log_opt);
            added(&mut change).0.logging =
                Some(Logging { driver, options: options.into_iter().collect() });
        }
        self.confine.apply(&mut change);
        self.health.apply(&mut change);
        if let Some(path) = self.kernel {
            added(&mut change).0.kernel = kernel_name(client, &path).await?;
        }
        let scope = if is_service { Scope::Swarm } else { Scope::Client };
        Locator::new(client, scope, false).locate(&mut added(&mut change).0.mounts).await?;
        Ok(change)
    }

    /// Takes the flags that add to lists and maps.
    fn add_entries(&mut self, change: &mut ServiceChange) -> Result<()> {
        let (spec, _) = added(change);
        spec.env = self.process.env()?;
        let everywhere = (String::new(), take(&mut self.network_alias));
        for (network, names) in self.network.iter().chain([&everywhere]) {
            let alias =
                |name: &String| NetworkAlias { network: network.clone(), name: name.clone() };
            spec.aliases.extend(names.iter().map(alias));
        }
        spec.networks.extend(self.network.drain(..).map(|(name, _)| name));
        spec.ports.extend(self.publish.drain(..).flat_map(|published| published.0));
        for port in spec.ports.iter_mut().filter(|port| port.protocol == "tcp") {
            port.proxy_protocol |= self.proxy_protocol;
        }
        let host =
            |text: String| if text.contains('=') { text } else { text.replacen(':', "=", 1) };
        spec.extra_hosts.extend(self.add_host.drain(..).map(host));
        spec.mounts = [&mut self.mount, &mut self.volume, &mut self.tmpfs].map(take).concat();
        ignite_compose::drop_needless_volumes(&mut spec.mounts);
        let shared = |size_mb| Mount { target: "/dev/shm".into(), size_mb, ..Mount::default() };
        spec.mounts.extend(self.shm_size.map(shared));
        let [servers, search, options] =
            [&mut self.dns, &mut self.dns_search, &mut self.dns_option].map(take);
        spec.dns = Some(Dns { servers, search, options }).filter(|it| *it != Dns::default());
        let configs = self.config.drain(..).map(|grant| FileGrant { config: true, ..grant });
        spec.files.extend(self.secret.drain(..).chain(configs));
        spec.sysctls.extend(self.sysctl.drain(..));
        spec.placement.get_or_insert_default().constraints = take(&mut self.constraint);
        Ok(())
    }
}

/// By a shell's quoting rules.
pub fn split(line: &str) -> Result<Vec<String>> {
    ignite_compose::words(line).with_context(|| format!("a quote is never closed in {line:?}"))
}

#[derive(clap::Args)]
pub struct Spec {
    /// Boot the kernel bare, with no image; the arguments are its command line
    #[arg(long, requires = "kernel")]
    no_agent: bool,
    /// The image, then the command to run in place of its CMD
    // One list, so that every word after the image belongs to the guest, even one like our flags.
    #[arg(value_names = ["IMAGE", "COMMAND"], num_args = 1.., trailing_var_arg = true)]
    #[arg(required_unless_present = "no_agent")]
    words: Vec<String>,
    #[command(flatten)]
    pub options: Options,
}

impl Spec {
    pub async fn change(self, client: &Client, is_service: bool) -> Result<ServiceChange> {
        let mut change = self.options.change(client, is_service).await?;
        let ((spec, _), mut words) = (added(&mut change), self.words.into_iter());
        spec.image = if self.no_agent { String::new() } else { words.next().unwrap_or_default() };
        (spec.command, spec.no_agent) = (words.collect(), self.no_agent);
        spec.init = spec.init.or(Some(false)).filter(|_| !self.no_agent);
        Ok(change)
    }
}

/// What a node knows a kernel by: a VM image's name, or the id of a file that this uploads.
pub async fn kernel_name(client: &Client, given: impl AsRef<Path>) -> Result<String> {
    let (path, name) = (given.as_ref(), given.as_ref().display().to_string());
    let is_image =
        async || ignite_parse::text::may_name_image(&name) || client.get_image(&name).await.is_ok();
    if !path.exists() && is_image().await {
        return Ok(name);
    }
    let file = File::open(path).with_context(|| format!("cannot open the kernel {name}"))?;
    let bar = progress::transfer("Sending the kernel", Some(file.metadata()?.len()), false);
    Ok(upload::send(file, &name, bar, async |kernel| client.upload_kernel(kernel).await).await?.id)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use crate::commands::{Cli, Command};

    #[test]
    fn words_after_the_image_are_the_guests() {
        let line = "ignite run -it -e A=1 alpine -e --format json -- --help";
        let Command::ContainerShortcut(crate::commands::container::Shortcut::Run(run)) =
            Cli::parse_from(line.split(' ')).command
        else {
            panic!()
        };
        assert_eq!(run.create.spec.options.process.env().unwrap(), ["A=1"]);
        assert_eq!(run.create.spec.words.join(" "), "alpine -e --format json -- --help");
    }
}
