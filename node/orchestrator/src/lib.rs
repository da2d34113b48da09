//! The loops that decide for the swarm: the leader's, a drain and a rebalance. They read the state
//! and propose commands, and reach a VM only by asking its node.

pub mod drain;
pub mod leader;
mod moves;
pub mod rebalance;
