//! Real overlays, in network namespaces that the tests make. They need root, `ip`, `nft` and
//! `iptables`. No namespace here has a way out, and the machine's own is never touched.

mod guarding;
mod guest;
mod lifecycle;
mod namespace;
mod shortcuts;
mod swarm;
mod traffic;
