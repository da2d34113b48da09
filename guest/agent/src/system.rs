//! The rest of what a program expects of its machine: a name, a network, limits and the time.

use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use ignite_proto::agent::{Network, NewIdentity, Setup};
use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::time::{ClockId, Timespec, clock_settime};

use crate::failure::{Context, Failure, quote};
use crate::growth::{PAGE, ceiling};
use crate::network;

const MAX_HOSTNAME_LEN: usize = 64;
const SYSCTLS: [(&str, &str); 9] = [
    // As in Docker, any user may listen on port 80, and ping.
    ("net/ipv4/ip_unprivileged_port_start", "0"),
    ("net/ipv4/ping_group_range", "0 2147483647"),
    // The defaults shrink with memory, where a container has those of a large host.
    ("fs/file-max", "1048576"),
    ("fs/inotify/max_user_watches", "1048576"),
    ("kernel/threads-max", "4194304"),
    ("kernel/pid_max", "4194304"),
    // Otherwise a program could not reserve more than the VM has, even to leave it untouched.
    ("vm/overcommit_memory", "1"),
    // As on recent hosts. Elasticsearch refuses to start with the kernel's default.
    ("vm/max_map_count", "1048576"),
    // As on a host with systemd, so that a ulimit that works there works here.
    ("fs/nr_open", "1073741816"),
];

/// The settings that a guest has from its node, and that a restore may change.
pub struct Identity {
    pub hostname: String,
    pub network: Option<Network>,
}

impl Identity {
    fn apply(&mut self, hostname: &str, network: Option<Network>) -> Result<bool, Failure> {
        if hostname.is_empty() || !hostname.bytes().all(|byte| byte.is_ascii_graphic()) {
            let hostname = quote(hostname);
            return Err(Failure::new(format!("the host name {hostname} is not one word of ASCII")));
        }
        let hostname = &hostname[..hostname.len().min(MAX_HOSTNAME_LEN)];
        if hostname == self.hostname && network == self.network {
            return Ok(false);
        }
        rustix::system::sethostname(hostname.as_bytes()).cannot("set the host name")?;
        network::configure(network.as_ref())?;
        (self.hostname, self.network) = (hostname.into(), network);
        Ok(true)
    }

    /// Says whether the name or the network has changed.
    pub fn renew(&mut self, new_identity: NewIdentity) -> Result<bool, Failure> {
        reseed(&new_identity.entropy).cannot("reseed the random numbers")?;
        set_clock(new_identity.unix_nanos);
        self.apply(&new_identity.hostname, new_identity.network)
    }
}

pub fn reseed(entropy: &[u8]) -> io::Result<()> {
    const RNDRESEEDCRNG: libc::Ioctl = 0x5207;
    // Its driver holds some bytes in advance, which every copy of the guest has.
    let _ = fs::File::open("/dev/hwrng").and_then(|mut device| device.read_exact(&mut [0; 256]));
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
    let mut identity = Identity { hostname: String::new(), network: None };
    identity.apply(hostname, network)?;
    for (name, value) in SYSCTLS {
        match fs::write(format!("/proc/sys/{name}"), value) {
            // A kernel of the user's own may lack it, or allow less.
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidInput) => {
            }
            written => written.cannot(format_args!("set {name}"))?,
        }
    }
    if let Some(pages) = ceiling(setup).map(|bytes| bytes / PAGE) {
        // What the kernel would have chosen at that size.
        for (name, limit) in [("tcp_mem", pages / 16), ("udp_mem", pages / 8)] {
            let marks = format!("{} {limit} {}", limit / 4 * 3, limit / 2 * 3);
            fs::write(format!("/proc/sys/net/ipv4/{name}"), marks).cannot("set sockets' memory")?;
        }
    }
    for (name, value) in &setup.sysctls {
        let path = format!("/proc/sys/{}", name.replace('.', "/"));
        fs::write(path, value).cannot(format_args!("set the sysctl {name}"))?;
    }
    let unlimited = Rlimit { current: None, maximum: None };
    // Some programs size a table by the soft limit, or close every descriptor up to it.
    setrlimit(Resource::Nofile, Rlimit { current: Some(1 << 16), maximum: Some(1 << 20) })
        .and_then(|()| setrlimit(Resource::Nproc, unlimited))
        .and_then(|()| setrlimit(Resource::Sigpending, unlimited))
        .cannot("set resource limits")?;
    Ok(identity)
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
