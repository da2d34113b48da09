//! The state machine and its planners, driven as the log and the leader drive them.

mod images;
mod members;
mod networks;
mod properties;
mod services;
mod sim;
mod vms;
