//! The control plane and the command line, with few VMs or none.

pub mod harness;

pub mod control {
    mod access;
    mod api;
    mod bad_input;
    mod builds;
    mod client;
    mod degraded;
    mod dev;
    mod drains;
    mod everyday;
    mod images;
    mod membership;
    mod network;
    mod other_tools;
    mod package;
    mod ports;
    mod readme;
    mod recovery;
    mod remote;
    mod restarts;
    pub mod sdk;
    mod services;
    mod stacks;
    mod traces;
    mod watching;
}

const ENGINE: &str = "qemu";
