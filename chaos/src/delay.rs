//! A long cable: two TAP devices, and what enters one leaves the other later. Not every kernel has netem.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// Frames in flight each way. Past that, the device's own queue fills, and drops them.
const MAX_FRAMES: usize = 16_384;
const MAX_FRAME_BYTES: usize = 1 << 16;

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

fn open_tap(name: &str) -> io::Result<File> {
    let file = File::options().read(true).write(true).open("/dev/net/tun")?;
    // SAFETY: an `ifreq` is plain data, and valid when zeroed.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as libc::c_short;
    // SAFETY: the request reads an `ifreq`, and writes the device's name back into it.
    match unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } {
        0 => Ok(file),
        _ => Err(io::Error::last_os_error()),
    }
}
