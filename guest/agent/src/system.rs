//! The rest of what a program expects of its machine: a name, a network, limits and the time.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;
use std::time::{Duration, SystemTime};

use ignite_proto::agent::{Network, NewIdentity, Setup};
use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::time::{ClockId, Timespec, clock_settime};

use crate::failure::{Context, Failure, quote};
use crate::network;

const MAX_HOSTNAME_LEN: usize = 64;
const SYSCTLS: [(&str, &str); 3] = [
    // As in Docker, any user may listen on port 80, and ping.
    ("net/ipv4/ip_unprivileged_port_start", "0"),
    ("net/ipv4/ping_group_range", "0 2147483647"),
    // The default shrinks with memory, to well under the limit for one process.
    ("fs/file-max", "1048576"),
];

/// The settings that a guest has from its node, and that a restore may change.
pub struct Identity {
    pub hostname: String,
    network: Option<Network>,
    hosts: Vec<String>,
}

impl Identity {
    fn apply(&mut self, hostname: &str, network: Option<Network>) -> Result<(), Failure> {
        if hostname.is_empty() || !hostname.bytes().all(|byte| byte.is_ascii_graphic()) {
            let hostname = quote(hostname);
            return Err(Failure::new(format!("the host name {hostname} is not one word of ASCII")));
        }
        let hostname = &hostname[..hostname.len().min(MAX_HOSTNAME_LEN)];
        if hostname == self.hostname && network == self.network {
            return Ok(());
        }
        rustix::system::sethostname(hostname.as_bytes()).cannot("set the host name")?;
        match write_etc(hostname, network.as_ref(), &self.hosts) {
            // A VM that has filled its disk must still start, or nobody could make room.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::StorageFull | ErrorKind::ReadOnlyFilesystem
                ) => {}
            written => written.cannot("write hostname, hosts and resolv.conf in /etc")?,
        }
        network::configure(network.as_ref())?;
        (self.hostname, self.network) = (hostname.into(), network);
        Ok(())
    }

    pub fn renew(&mut self, new_identity: NewIdentity) -> Result<(), Failure> {
        reseed(&new_identity.entropy).cannot("reseed the random numbers")?;
        set_clock(new_identity.unix_nanos);
        self.apply(&new_identity.hostname, new_identity.network)
    }
}

fn reseed(entropy: &[u8]) -> io::Result<()> {
    const RNDRESEEDCRNG: libc::Ioctl = 0x5207;
    let mut random = fs::File::options().write(true).open("/dev/urandom")?;
    random.write_all(entropy)?;
    // SAFETY: this request takes no argument.
    if unsafe { libc::ioctl(random.as_raw_fd(), RNDRESEEDCRNG) } == 0 {
        return Ok(());
    }
    // A generator that has never been seeded will take what was just written when it is.
    Some(io::Error::last_os_error())
        .filter(|it| it.raw_os_error() != Some(libc::ENODATA))
        .map_or(Ok(()), Err)
}

pub fn configure(
    hostname: &str,
    network: Option<Network>,
    setup: &Setup,
) -> Result<Identity, Failure> {
    let mut identity =
        Identity { hostname: String::new(), network: None, hosts: setup.hosts.clone() };
    identity.apply(hostname, network)?;
    for (name, value) in SYSCTLS {
        fs::write(format!("/proc/sys/{name}"), value).cannot(format_args!("set {name}"))?;
    }
    for (name, value) in &setup.sysctls {
        let path = format!("/proc/sys/{}", name.replace('.', "/"));
        fs::write(path, value).cannot(format_args!("set the sysctl {name}"))?;
    }
    // Some programs size a table by the soft limit, or close every descriptor up to it.
    setrlimit(Resource::Nofile, Rlimit { current: Some(1 << 16), maximum: Some(1 << 20) })
        .and_then(|()| setrlimit(Resource::Nproc, Rlimit { current: None, maximum: None }))
        .cannot("set resource limits")?;
    Ok(identity)
}

fn write_etc(hostname: &str, network: Option<&Network>, hosts: &[String]) -> io::Result<()> {
    fs::create_dir_all("/etc")?;
    replace("/etc/hostname", &format!("{hostname}\n"))?;
    let local = "127.0.0.1\tlocalhost\n::1\tlocalhost ip6-localhost ip6-loopback";
    let address = network.map_or(Ipv4Addr::new(127, 0, 1, 1), |network| network.address.into());
    let extra = hosts.iter().filter_map(|host| host.split_once('='));
    let extra: String = extra.map(|(name, address)| format!("{address}\t{name}\n")).collect();
    replace("/etc/hosts", &format!("{local}\n{address}\t{hostname}\n{extra}"))?;
    if let Some(network) = network {
        // A service's name has no dot, and must be tried as it is before any search domain.
        let gateway = Ipv4Addr::from(network.gateway);
        let search = match network.search_domains.join(" ") {
            domains if domains.is_empty() => domains,
            domains => format!("search {domains}\n"),
        };
        replace("/etc/resolv.conf", &format!("nameserver {gateway}\n{search}options ndots:0\n"))?;
    }
    match symlink("/proc/mounts", "/etc/mtab") {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        linked => linked,
    }
}

/// Replaces a link rather than writing through it.
fn replace(path: &str, contents: &str) -> io::Result<()> {
    let new = format!("{path}.ignite-new");
    let _ = fs::remove_file(&new);
    fs::write(&new, contents)
        .and_then(|()| fs::rename(&new, path))
        .inspect_err(|_| drop(fs::remove_file(&new)))
}

/// Steps the wall clock to the host's, if it is off.
pub fn set_clock(unix_nanos: u64) {
    let host = Duration::from_nanos(unix_nanos);
    if is_off(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), host)
        && let Ok(time) = Timespec::try_from(host)
    {
        // Only an absurd time is refused, and then ours is the better one.
        let _ = clock_settime(ClockId::Realtime, time);
    }
}

/// The host's reading is old by the time it arrives, so being ahead of it proves less than being
/// behind. Going back also does more harm.
fn is_off(guest: Duration, host: Duration) -> bool {
    host > guest + Duration::from_millis(50) || guest > host + Duration::from_secs(1)
}
