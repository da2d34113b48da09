//! Where a node is, as `-H` gives it.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use ignite_node::DEFAULT_PORT;

pub const DEFAULT_SOCKET: &str = "/run/ignite/ignite.sock";
const MAX_HOSTS: usize = 64;

#[derive(Debug, PartialEq)]
pub enum Host {
    Socket(PathBuf),
    /// HOST:PORT.
    Remote(String),
}

pub fn host_of(socket: &Path) -> String {
    format!("unix://{}", socket.display())
}

impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Socket(path) => formatter.write_str(&host_of(path)),
            Self::Remote(address) => write!(formatter, "tcp://{address}"),
        }
    }
}

/// Each list is separated by commas. One inside a socket's path stays there.
pub fn parse(lists: &[String]) -> Result<Vec<Host>> {
    let mut hosts = Vec::new();
    for list in lists.iter().filter(|list| !list.is_empty()) {
        let first = hosts.len();
        for part in list.split(',') {
            match (part.trim_start().split_once("://"), hosts[first..].last_mut()) {
                (Some(("unix", "")), _) => hosts.push(Host::Socket(DEFAULT_SOCKET.into())),
                (Some(("unix", path)), _) => hosts.push(Host::Socket(path.into())),
                (Some(("tcp", address)), _) => hosts.push(remote(address)?),
                (None, Some(Host::Socket(path))) => {
                    path.as_mut_os_string().push(format!(",{part}"))
                }
                (None, Some(Host::Remote(_))) => hosts.push(remote(part)?),
                _ => bail!("invalid host {part:?}: write it as unix://PATH or tcp://HOST:PORT"),
            }
        }
    }
    ensure!(hosts.len() <= MAX_HOSTS, "at most {MAX_HOSTS} hosts can be given");
    Ok(hosts)
}

fn remote(address: &str) -> Result<Host> {
    let address = address.trim().trim_end_matches('/');
    let (name, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
        Some((name, port)) => (name, port.parse().unwrap_or(0)),
        None => (address, DEFAULT_PORT),
    };
    ensure!(!name.is_empty() && port != 0, "invalid host {address:?}: write it as tcp://HOST:PORT");
    Ok(Host::Remote(format!("{name}:{port}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_are_split_between_hosts_and_not_within_paths() {
        let lists = ["tcp://a, b:1,tcp://[::1]", "", "unix:///x,y/sock,unix://"].map(String::from);
        let hosts: Vec<_> = parse(&lists).unwrap().iter().map(Host::to_string).collect();
        let default = format!("unix://{DEFAULT_SOCKET}");
        assert_eq!(
            hosts,
            ["tcp://a:7420", "tcp://b:1", "tcp://[::1]:7420", "unix:///x,y/sock", &default]
        );
        for bad in ["a:1", "tcp://", "tcp://a:b", "tcp://a,", "http://a"] {
            assert!(parse(&[bad.into()]).is_err(), "{bad}");
        }
    }
}
