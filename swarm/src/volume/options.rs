//! A volume's options: where it is kept, and who may write it together.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use crate::Reject;
use crate::reject::quote;
use crate::workload::{invalid, is_host_name};

pub type Options = BTreeMap<String, String>;

/// The kernel takes a page of options.
const MAX_VALUE_BYTES: usize = 2048;
/// NFS itself, and for version 3 the port mapper and the usual port of `mountd`.
const NFS_PORTS: [u16; 3] = [2049, 111, 20048];

fn get<'a>(options: &'a Options, key: &str) -> &'a str {
    options.get(key).map_or("", String::as_str)
}

pub fn is_shared(options: &Options) -> bool {
    get(options, "shared") == "true"
}

pub fn is_nfs(options: &Options) -> bool {
    options.contains_key("type")
}

/// An NFS server settles that itself.
pub fn has_many_writers(options: &Options) -> bool {
    get(options, "writers") == "many" || is_nfs(options)
}

pub fn check_options(options: &Options) -> Result<(), Reject> {
    for (key, value) in options {
        let cause = match (key.as_str(), value.as_str()) {
            _ if value.len() > MAX_VALUE_BYTES || value.contains(char::is_control) => {
                &format!("a value is one line of at most {MAX_VALUE_BYTES} bytes")
            }
            ("shared", "true" | "false")
            | ("writers", "one" | "many")
            | ("type", "nfs" | "nfs4") => continue,
            ("o" | "device", _) if is_nfs(options) => continue,
            ("shared", _) => "give true or false",
            ("writers", _) => "give one or many",
            ("type", "none") => "mount a host's folder with -v PATH:TARGET",
            ("type", _) => "the types are nfs and nfs4",
            ("o" | "device", _) => "it goes with type=nfs",
            _ => "the options are shared, writers, type, o and device",
        };
        return invalid(format!(
            "a volume cannot have {}: {cause}",
            quote(&format!("{key}={value}"))
        ));
    }
    let Some(export) = Export::of(options) else { return Ok(()) };
    let address = export.address();
    match () {
        () if is_shared(options) => invalid("an NFS volume cannot also be in the shared directory"),
        () if !export.path.starts_with('/') => invalid("an NFS volume needs device=:/PATH"),
        () if !is_host_name(export.server) => {
            invalid("an NFS volume needs o=addr=SERVER, with a host name or an IPv4 address")
        }
        () if address.is_some_and(|it| it.is_loopback() || it.is_unspecified())
            || export.server == "localhost" =>
        {
            invalid(
                "a VM mounts NFS itself, so the server needs an address that is not the host's loopback",
            )
        }
        () => Ok(()),
    }
}

/// An NFS export, as Docker's options name it.
pub struct Export<'a> {
    pub server: &'a str,
    pub path: &'a str,
    is_version_4: bool,
    options: &'a str,
}

impl<'a> Export<'a> {
    pub fn of(options: &'a Options) -> Option<Self> {
        let (host, path) = get(options, "device").split_once(':').unwrap_or_default();
        let is_version_4 = get(options, "type") == "nfs4";
        let export = Self { server: host, path, is_version_4, options: get(options, "o") };
        is_nfs(options).then(|| Self { server: export.value(&["addr"]).unwrap_or(host), ..export })
    }

    fn value(&self, keys: &[&str]) -> Option<&'a str> {
        let mut pairs = self.options.split(',').filter_map(|option| option.split_once('='));
        pairs.rfind(|(key, _)| keys.contains(key)).map(|(_, value)| value)
    }

    /// `None` if the server has a name.
    pub fn address(&self) -> Option<Ipv4Addr> {
        self.server.parse().ok()
    }

    pub fn ports(&self) -> impl Iterator<Item = u16> {
        let named = ["port", "mountport"].map(|key| self.value(&[key])?.parse().ok());
        NFS_PORTS.into_iter().chain(named.into_iter().flatten())
    }

    /// For the guest's kernel. Version 3's locks need a daemon that a guest lacks, and so stay within it.
    pub fn mount_options(&self, address: Ipv4Addr) -> String {
        let added = match self.value(&["vers", "nfsvers"]) {
            None if self.is_version_4 => "vers=4,",
            Some(version) if version.starts_with('4') => "",
            _ => "nolock,",
        };
        let given = self.options.split(',').filter(|it| !it.is_empty() && !it.starts_with("addr="));
        given.map(|option| format!("{option},")).chain([format!("{added}addr={address}")]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options(text: &str) -> Options {
        let pairs = text.split(' ').filter_map(|pair| pair.split_once('='));
        pairs.map(|(key, value)| (key.into(), value.into())).collect()
    }

    #[test]
    fn dockers_options_become_the_kernels() {
        for (given, server, expected) in [
            ("type=nfs o=addr=10.0.0.9,rw device=:/x", "10.0.0.9", "rw,nolock,addr=10.0.0.9"),
            ("type=nfs o=nfsvers=4.1,addr=nas device=:/x", "nas", "nfsvers=4.1,addr=10.0.0.9"),
            ("type=nfs4 device=nas:/x", "nas", "vers=4,addr=10.0.0.9"),
        ] {
            let given = options(given);
            assert_eq!(check_options(&given), Ok(()));
            let export = Export::of(&given).unwrap();
            assert_eq!((export.server, export.path), (server, "/x"));
            assert_eq!(export.mount_options(Ipv4Addr::new(10, 0, 0, 9)), expected);
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for (given, cause) in [
            ("shared=yes", "true or false"),
            ("size=5", "the options are"),
            ("type=cifs", "nfs and nfs4"),
            ("device=:/x", "goes with type=nfs"),
            ("type=nfs device=:/x", "addr=SERVER"),
            ("type=nfs o=addr=nas", "device=:/PATH"),
            ("type=nfs o=addr=127.0.0.1 device=:/x", "loopback"),
            ("type=nfs o=addr=nas device=:/x shared=true", "cannot also"),
            ("type=nfs o=addr=nas device=:/x\0", "one line"),
        ] {
            let refusal = check_options(&options(given)).unwrap_err().to_string();
            assert!(refusal.contains(cause), "{given}: {refusal}");
        }
    }
}
