//! A tiny guest for testing and measuring engines. Its source is in `guest/probe`.

/// A PVH ELF kernel that keeps rewriting and checking memory. It works in ring 3, so it runs at
/// native speed even on a software KVM that cannot run Linux.
///
/// On the serial port it prints `probe: pass N` for N = 1, 2, 3 and so on. If memory or a vector
/// register is not as it left it, it prints a line that starts `probe: CORRUPT`, and resets.
///
/// | kernel argument | default | meaning |
/// |---|---|---|
/// | `probe.hot_mib` | 1 | memory that every pass checks and rewrites |
/// | `probe.cold_mib` | 4 | memory that is written once, then checked a page for each hot page |
/// | `probe.cycles` | 400000 | the least TSC cycles spent on each hot page |
/// | `probe.passes` | no limit | reset after this many |
/// | `probe.count_from` | 0 | is added to the numbers that it prints |
/// | `probe.rewrite` | 1 | with 0, hot memory is only checked, so the guest dirties next to nothing |
/// | `probe.vector` | 1 | with 0, the vector register is left alone |
pub const PROBE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/probe"));
