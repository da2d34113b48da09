//! The ignite command: node and client in one binary.
fn main() {}
