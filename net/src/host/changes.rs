//! Hears from the kernel that something was changed, so that we need not keep asking.

use std::io;
use std::os::fd::OwnedFd;

use rustix::io::Errno;
use rustix::net::netlink::{self, SocketAddrNetlink};
use rustix::net::{AddressFamily, Protocol, RecvFlags, SocketFlags, SocketType};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

const RTNLGRP_LINK: u32 = 1;
const RTNLGRP_IPV4_IFADDR: u32 = 5;
const RTNLGRP_IPV4_RULE: u32 = 8;
const RTNLGRP_IPV4_NETCONF: u32 = 24;
const NFNLGRP_NFTABLES: u32 = 7;

pub struct Changes(AsyncFd<OwnedFd>);

impl Changes {
    /// Devices, their addresses, routing rules, and forwarding.
    pub fn of_routing() -> io::Result<Changes> {
        Changes::listen(
            None,
            &[RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_RULE, RTNLGRP_IPV4_NETCONF],
        )
    }

    pub fn of_nftables() -> io::Result<Changes> {
        Changes::listen(Some(netlink::NETFILTER), &[NFNLGRP_NFTABLES])
    }

    fn listen(protocol: Option<Protocol>, groups: &[u32]) -> io::Result<Changes> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let fd =
            rustix::net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, protocol)?;
        let mask = groups.iter().map(|group| 1 << (group - 1)).sum();
        rustix::net::bind(&fd, &SocketAddrNetlink::new(0, mask))?;
        // SAFETY: an `OwnedFd` keeps its one descriptor open for as long as it is held.
        Ok(Changes(unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?))
    }

    /// Waits for news, and takes all that there is. What it says does not matter.
    pub async fn next(&self) {
        while let Ok(mut ready) = self.0.readable().await {
            let has_news = self.take();
            ready.clear_ready();
            if has_news {
                return;
            }
        }
    }

    /// True if there was news.
    pub fn take(&self) -> bool {
        let mut has_news = false;
        // An overflow is reported once, and is news too.
        while let Ok(_) | Err(Errno::NOBUFS) =
            rustix::net::recv(&self.0, &mut [0u8; 1], RecvFlags::empty())
        {
            has_news = true;
        }
        has_news
    }
}
