//! A VM's place on the overlay.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use tokio::runtime::Handle;

use crate::Error;
use crate::host::{Netlink, Shortcuts, TapSettings, Taps, create_tap};
use crate::switch::Switch;

/// Dropping it takes the VM off the overlay, with its flows. The device and its route go once the
/// descriptors from [`Tap::fd`] are closed too.
pub struct Tap {
    address: Ipv4Addr,
    mtu: u16,
    /// `None` only while the tap is being made or dropped.
    device: Option<OwnedFd>,
    plug: Plug,
    runtime: Handle,
}

/// Everything that knows of the VMs that are attached.
#[derive(Clone)]
pub(super) struct Plug {
    pub taps: Taps,
    pub switch: Arc<Switch>,
    pub shortcuts: Arc<Shortcuts>,
}

impl Tap {
    pub(super) async fn create(
        netlink: Netlink,
        plug: Plug,
        gateway: Ipv4Addr,
        address: Ipv4Addr,
        is_internal: bool,
        mtu: u16,
    ) -> Result<Tap, Error> {
        plug.switch.attach(address)?;
        let mut tap = Tap { address, mtu, device: None, plug, runtime: Handle::current() };
        let settings =
            TapSettings { gateway, guest: address, guest_mac: tap.guest_mac(), is_internal, mtu };
        let device = create_tap(&netlink, settings).await?;
        tap.plug.taps.send_modify(|taps| _ = taps.insert(device.index, settings));
        tap.device = Some(device.file.into());
        // The host's next check tries again, and reports it.
        let _ = tap.plug.shortcuts.lay(false);
        Ok(tap)
    }

    /// A duplicate for the engine: non-blocking, `IFF_TAP | IFF_NO_PI | IFF_VNET_HDR`. The engine
    /// sets the size of the header and the offloads.
    pub fn fd(&self) -> io::Result<OwnedFd> {
        self.device.as_ref().ok_or(io::ErrorKind::NotConnected)?.try_clone()
    }

    /// The hardware address that the guest must use. It depends on the VM's address alone.
    pub fn guest_mac(&self) -> [u8; 6] {
        let [a, b, c, d] = self.address.octets();
        [0x02, 0x49, a, b, c, d]
    }

    /// The VM's packets are dropped while this is false, those that are already queued included.
    /// So all that it sends to other VMs goes through the switch.
    pub fn send_only_while(&self, permit: impl Fn() -> bool + Send + Sync + 'static) {
        self.plug.switch.set_permit(self.address, Some(Arc::new(permit)));
        self.plug.shortcuts.review();
    }

    pub fn mtu(&self) -> u16 {
        self.mtu
    }
}

impl std::fmt::Debug for Tap {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Tap").field("address", &self.address).finish_non_exhaustive()
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        let Plug { taps, switch, shortcuts } = &self.plug;
        taps.send_modify(|taps| taps.retain(|_, it| it.guest != self.address));
        shortcuts.review();
        switch.detach(self.address);
        switch.set_permit(self.address, None);
        // The last close waits tens of milliseconds for the kernel to remove the device.
        let device = self.device.take();
        self.runtime.spawn_blocking(move || drop(device));
    }
}
