//! A guest keeps its network card.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::thread;

use ignite_snapshot::{Afterwards, History};
use ignite_vmm::{Engine, MachineConfig, Nic};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::guest::Plan;

/// Its TAP is alone in a network namespace.
fn nic(mac: [u8; 6]) -> Option<Nic> {
    let open = || {
        // SAFETY: a new network namespace changes nothing about descriptors or memory.
        unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.expect("this test needs root");
        let tap = File::options().read(true).write(true).open("/dev/net/tun").unwrap();
        // SAFETY: an `ifreq` is plain data, and valid when zeroed.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as i16;
        // SAFETY: this request reads and writes one `ifreq`.
        assert_eq!(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &mut request) }, 0);
        tap.into()
    };
    Some(Nic { tap: thread::spawn(open).join().unwrap(), mac })
}

#[test]
fn a_restored_machine_has_the_address_that_was_saved() {
    let (engine, plan, mac) = (crate::engine(), Plan::probe(""), [2, 0, 0, 0, 0, 1]);
    let history = History::open(plan.folder.path()).unwrap();
    let machine = engine.boot(MachineConfig { nic: nic(mac), ..plan.config() }).unwrap();
    let taken = history.take(&*machine, "", Afterwards::StayPaused, || Ok(Vec::new())).unwrap();
    assert_eq!(taken.snapshot.mac, Some(mac));

    let restore = |nic| {
        history.restore(&taken.snapshot.id, &engine, MachineConfig { nic, ..plan.config() }, &[])
    };
    assert!(restore(None).err().unwrap().to_string().contains("saved with a network"));
    assert_eq!(restore(nic([2, 0, 0, 0, 0, 2])).unwrap().mac(), Some(mac));
}
