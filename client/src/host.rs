//! Where a node is.

use std::fmt;
use std::path::PathBuf;

use crate::defaults;
use crate::error::{Error, ErrorKind, Result};

/// The address of a node's API. It displays as `IGNITE_HOST` takes it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Host {
    /// A local socket, whose owner and group may use it with no credentials.
    Socket(PathBuf),
    /// `HOST:PORT`, over TLS with [`Credentials`](crate::Credentials).
    Tcp(String),
}

impl Host {
    /// Reads `unix://PATH` and `tcp://HOST[:PORT]`, separated by commas. A comma inside a socket's
    /// path stays there, and empty text gives no hosts.
    ///
    /// ```
    /// let hosts = ignite_client::Host::parse_list("tcp://10.0.0.1,10.0.0.2:7000")?;
    /// assert_eq!(hosts[0].to_string(), "tcp://10.0.0.1:7420");
    /// # Ok::<(), ignite_client::Error>(())
    /// ```
    pub fn parse_list(list: &str) -> Result<Vec<Self>> {
        let mut hosts = Vec::new();
        for part in list.split(',').filter(|_| !list.is_empty()) {
            match (part.trim_start().split_once("://"), hosts.last_mut()) {
                (Some(("unix", "")), _) => hosts.push(Self::Socket(defaults::SOCKET.into())),
                (Some(("unix", path)), _) => hosts.push(Self::Socket(path.into())),
                (Some(("tcp", address)), _) => hosts.push(tcp(address)?),
                (None, Some(Self::Socket(path))) => {
                    path.as_mut_os_string().push(format!(",{part}"))
                }
                (None, Some(Self::Tcp(_))) => hosts.push(tcp(part)?),
                _ => return Err(invalid(part, "unix://PATH or tcp://HOST:PORT")),
            }
        }
        Ok(hosts)
    }
}

impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Socket(path) => write!(formatter, "unix://{}", path.display()),
            Self::Tcp(address) => write!(formatter, "tcp://{address}"),
        }
    }
}

fn tcp(address: &str) -> Result<Host> {
    let address = address.trim().trim_end_matches('/');
    let (name, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
        Some((name, port)) => (name, port.parse().unwrap_or(0)),
        None => (address, defaults::PORT),
    };
    if name.is_empty() || port == 0 {
        return Err(invalid(address, "tcp://HOST:PORT"));
    }
    Ok(Host::Tcp(format!("{name}:{port}")))
}

fn invalid(text: &str, form: &str) -> Error {
    Error::new(ErrorKind::InvalidInput, format!("invalid host {text:?}: write it as {form}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_are_split_between_hosts_and_not_within_paths() {
        let lists = ["tcp://a, b:1,tcp://[::1]", "", "unix:///x,y/sock,unix://"];
        let hosts = lists.into_iter().flat_map(|list| Host::parse_list(list).unwrap());
        let default = format!("unix://{}", defaults::SOCKET);
        assert_eq!(
            Vec::from_iter(hosts.map(|host| host.to_string())),
            ["tcp://a:7420", "tcp://b:1", "tcp://[::1]:7420", "unix:///x,y/sock", &default]
        );
        for bad in ["a:1", "tcp://", "tcp://a:b", "tcp://a,", "http://a"] {
            assert_eq!(Host::parse_list(bad).unwrap_err().kind(), ErrorKind::InvalidInput, "{bad}");
        }
    }
}
