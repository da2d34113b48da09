//! A guest that is to be copied for other VMs lets go of its disks, and takes up whichever it finds when
//! its workload starts. Its kernel then learns their sizes afresh.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use crate::failure::{Context, Failure};
use crate::{root, system};

const DRIVER: &str = "/sys/bus/virtio/drivers/virtio_blk";

/// The names of the disks' devices, in the order that gives them their names in `/dev`.
pub struct Parked(Vec<String>);

impl Parked {
    /// Fails, and changes nothing, if the kernel has read from a disk.
    pub fn begin() -> Result<Self, Failure> {
        root::mount_sys()?;
        let mut disks = Vec::new();
        for letter in 'a'..='z' {
            let disk = PathBuf::from(format!("/sys/block/vd{letter}"));
            let counts = match fs::read_to_string(disk.join("stat")) {
                Err(error) if error.kind() == ErrorKind::NotFound => break,
                counts => counts.cannot("look at a disk")?,
            };
            if counts.split_whitespace().next() != Some("0") {
                return Err(Failure::new("its kernel reads its disks as it boots"));
            }
            let device = fs::read_link(disk.join("device")).cannot("find a disk's device")?;
            disks.push(device.file_name().unwrap_or_default().to_string_lossy().into_owned());
        }
        let parked = Self(disks);
        parked.tell_driver("unbind").cannot("let go of the disks")?;
        Ok(parked)
    }

    pub fn end(self, entropy: &[u8]) -> Result<(), Failure> {
        if entropy.is_empty() {
            return Err(Failure::new("a guest that was copied needs new random numbers"));
        }
        system::reseed(entropy).cannot("reseed the random numbers")?;
        self.tell_driver("bind").cannot("take up the disks")
    }

    fn tell_driver(&self, action: &str) -> io::Result<()> {
        self.0.iter().try_for_each(|device| fs::write(format!("{DRIVER}/{action}"), device))
    }
}
