//! An image of this machine's own BusyBox, so that a run needs no registry.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::process::Tool;

pub const BUSYBOX: Tool = Tool::new("busybox", "busybox-static");
pub const BUSYBOX_IMAGE: &str = "localhost/busybox";

/// Debian's static BusyBox, whose shell runs the other applets without links to them.
pub fn pack_busybox(path: &Path) -> Result<()> {
    let program = fs::read(BUSYBOX.path()?)?;
    Ok(fs::write(path, ignite_image::pack(BUSYBOX_IMAGE, &[("bin/sh", &program)], &["/bin/sh"])?)?)
}
