//! The channel between a node and a guest's agent, as both ends use it. It does no I/O.
//!
//! [`frame`] finds packets in a lossy byte stream, [`link`] makes reliable messages of them, and
//! [`flow`] shares the link among a guest's processes.

pub mod flow;
pub mod frame;
pub mod link;
