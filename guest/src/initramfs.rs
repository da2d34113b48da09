//! The initramfs that every guest boots from: the agent, and nothing else to run.

/// The kernel arguments that the agent wants. Boot messages over a serial port are slow.
pub const CMDLINE: &str = "quiet";

/// The agent's program, statically linked.
pub const AGENT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/agent"));

const DIRECTORY: usize = 0o040_000;
const CHARACTER_DEVICE: usize = 0o020_000;
const FILE: usize = 0o100_000;

/// An uncompressed `newc` cpio archive, the same bytes on every call.
pub fn initramfs() -> Vec<u8> {
    let entries: [(&str, usize, [usize; 2], &[u8]); 4] = [
        ("dev", DIRECTORY | 0o755, [0, 0], &[]),
        // The kernel opens this as the agent's standard streams.
        ("dev/console", CHARACTER_DEVICE | 0o600, [5, 1], &[]),
        ("init", FILE | 0o755, [0, 0], AGENT),
        ("TRAILER!!!", 0, [0, 0], &[]),
    ];
    let mut archive = Vec::with_capacity(AGENT.len() + 1024);
    for (inode, (name, mode, [major, minor], data)) in (1..).zip(entries) {
        // See "initramfs buffer format" in the kernel's documentation. Owners and times are 0.
        let header = [inode, mode, 0, 0, 1, 0, data.len(), 0, 0, major, minor, name.len() + 1, 0];
        let header = header.map(|field| format!("{field:08x}")).concat();
        for part in [format!("070701{header}{name}\0").as_bytes(), data] {
            archive.extend_from_slice(part);
            archive.resize(archive.len().next_multiple_of(4), 0);
        }
    }
    archive
}
