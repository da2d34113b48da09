//! The state machine and its planners, driven as the log and the leader drive them.

mod builds;
mod growth;
mod handover;
mod images;
mod leases;
mod levels;
mod members;
mod moves;
mod networks;
mod policies;
mod properties;
mod rest;
mod restarts;
mod rollouts;
mod services;
mod sharing;
mod sim;
mod storage;
mod vms;
