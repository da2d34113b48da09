//! The short form of a published port, which Docker's `-p` and Compose's `ports` share.
//!
//! They differ in what the parts mean, so that is left to each. `-p 80-81:90` publishes both ports
//! where Compose asks for either, and only Compose lets a range hold port 0.

use std::net::IpAddr;
use std::ops::RangeInclusive;

/// The parts of `[[ADDRESS:][PUBLISHED]:]TARGET[/PROTOCOL]`, not yet checked.
#[derive(Debug, PartialEq, Eq)]
pub struct Short<'a> {
    /// For [`address`]. Empty if not given.
    pub address: &'a str,
    /// For [`range`]. Empty if not given.
    pub published: &'a str,
    /// For [`range`].
    pub target: &'a str,
    /// `tcp` if not given.
    pub protocol: &'a str,
}

impl<'a> Short<'a> {
    pub fn split(text: &'a str) -> Self {
        let (ports, protocol) = text.split_once('/').unwrap_or((text, "tcp"));
        let (host, target) = ports.rsplit_once(':').unwrap_or(("", ports));
        let (address, published) = host.rsplit_once(':').unwrap_or(("", host));
        Self { address, published, target, protocol }
    }
}

/// `80` or `80-89`. It is never empty.
pub fn range(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(first.parse().ok()?..=last.parse().ok()?).filter(|range| !range.is_empty())
}

/// An IP address as it was spelled, less any brackets. Empty stands for all of the host's.
pub fn address(text: &str) -> Option<&str> {
    Some(text.trim_matches(['[', ']']))
        .filter(|bare| bare.is_empty() || bare.parse::<IpAddr>().is_ok())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn all_but_the_target_may_be_left_out() {
        let bare = Short { address: "", published: "", target: "80", protocol: "tcp" };
        assert_eq!(Short::split("80"), bare);
        assert_eq!(Short::split("8:80"), Short { published: "8", ..bare });
        assert_eq!(Short::split("127.0.0.1::80"), Short { address: "127.0.0.1", ..bare });
        assert_eq!([address(""), address("host")], [Some(""), None]);
        assert!(["", "-", "80-", "65536", "1-2-3"].iter().all(|text| range(text).is_none()));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_part_comes_back(ip: IpAddr, is_bracketed: bool, first: u16, last: u16, target: u16) {
            let host = if is_bracketed { format!("[{ip}]") } else { ip.to_string() };
            let text = format!("{host}:{first}-{last}:{target}/udp");
            let (short, ip) = (Short::split(&text), ip.to_string());
            prop_assert_eq!((address(short.address), short.protocol), (Some(ip.as_str()), "udp"));
            prop_assert_eq!(range(short.published), (first <= last).then_some(first..=last));
            prop_assert_eq!(range(short.target), Some(target..=target));
        }
    }
}
