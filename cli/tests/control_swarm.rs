//! The control plane and the command line, with few VMs or none.

pub mod harness;

mod control {
    mod bad_input;
    mod client;
    mod dev;
    mod images;
    mod membership;
    mod network;
    mod recovery;
    mod restarts;
    mod services;
    mod stacks;
}

const ENGINE: &str = "qemu";
