//! Mounts an NFS export with the guest's own kernel, as Docker does with the host's.

use std::ffi::CString;
use std::fs;
use std::io;

use ignite_proto::agent::Nfs;
use rustix::mount::MountFlags;

/// The options that are the mount's own, and not the filesystem's.
const FLAGS: [(&str, MountFlags); 10] = [
    ("ro", MountFlags::RDONLY),
    ("nosuid", MountFlags::NOSUID),
    ("nodev", MountFlags::NODEV),
    ("noexec", MountFlags::NOEXEC),
    ("noatime", MountFlags::NOATIME),
    ("nodiratime", MountFlags::NODIRATIME),
    ("relatime", MountFlags::RELATIME),
    ("sync", MountFlags::SYNCHRONOUS),
    ("defaults", MountFlags::empty()),
    ("rw", MountFlags::empty()),
];

pub fn mount(nfs: &Nfs, at: &str) -> io::Result<()> {
    let flag_of = |option: &str| FLAGS.iter().find(|(name, _)| *name == option).map(|it| it.1);
    let flags = nfs.options.split(',').filter_map(flag_of).collect();
    let options =
        Vec::from_iter(nfs.options.split(',').filter(|it| flag_of(it).is_none())).join(",");
    // A server tells its clients apart by their host names, which replicas may share.
    let _ =
        fs::write("/sys/fs/nfs/net/nfs_client/identifier", format!("{:x}", ignite_files::random()));
    fs::create_dir_all(at)?;
    Ok(rustix::mount::mount(&*nfs.device, at, "nfs", flags, &*CString::new(options)?)?)
}
