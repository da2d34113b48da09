//! The state machine and its planners, driven as the log and the leader drive them.

mod handover;
mod images;
mod leases;
mod members;
mod moves;
mod networks;
mod properties;
mod services;
mod sim;
mod vms;
