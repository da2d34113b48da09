//! A long cable: two TAP devices, and what enters one leaves the other later. Not every kernel has netem.
//!
//! A batch of segments crosses as one frame, as it does a veth, so the cable takes little processor time.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// Frames in flight each way. Past that, the device's own queue fills, and drops them.
const MAX_FRAMES: usize = 16_384;
const MAX_FRAME_BYTES: usize = 1 << 17;
/// The most that a TAP device allows.
pub const MTU: u16 = 65_521;

/// Makes the devices in this thread's network namespace. The cable lasts until both are deleted.
pub fn lay(names: [&str; 2], delay: Duration) -> Result<()> {
    let [one, other] =
        names.map(|name| open_tap(name).map(Arc::new).context("cannot make a TAP device"));
    let (one, other) = (one?, other?);
    for (from, to) in [(one.clone(), other.clone()), (other, one)] {
        let (send, receive) = mpsc::sync_channel(MAX_FRAMES);
        thread::spawn(move || {
            let mut frame = vec![0; MAX_FRAME_BYTES];
            while let Ok(len) = (&*from).read(&mut frame) {
                let _ = send.send((Instant::now() + delay, frame[..len].to_vec()));
            }
        });
        thread::spawn(move || {
            for (due, frame) in receive {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                let _ = (&*to).write(&frame);
            }
        });
    }
    Ok(())
}

/// The device lasts as long as the file is open.
pub fn open_tap(name: &str) -> io::Result<File> {
    let file = File::options().read(true).write(true).open("/dev/net/tun")?;
    // SAFETY: an `ifreq` is plain data, and valid when zeroed.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    request.ifr_ifru.ifru_flags =
        (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as libc::c_short;
    // SAFETY: the request reads an `ifreq`, and writes the device's name back into it.
    if unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let tcp = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6;
    // SAFETY: this request takes its flags by value.
    let offload = |flags: libc::c_uint| unsafe {
        libc::ioctl(file.as_raw_fd(), libc::TUNSETOFFLOAD, libc::c_ulong::from(flags)) == 0
    };
    // Before Linux 6.2, only TCP has batches.
    if !offload(tcp | libc::TUN_F_USO4 | libc::TUN_F_USO6) && !offload(tcp) {
        return Err(io::Error::last_os_error());
    }
    Ok(file)
}
