//! Benchmarks. Each measures its peers in the same run, in turns with Ignite, and reports medians.

pub mod boot;
pub mod build;
mod etcd;
pub mod failover;
pub mod files;
pub mod idle;
mod memory;
mod microvm;
mod monitor;
pub mod net;
pub mod schedule;
mod shell;
mod store;
pub mod teleport;
pub mod writes;

/// The order of `count` contenders in one round. It rotates, so that none always runs first.
fn order(round: usize, count: usize) -> impl Iterator<Item = usize> {
    (0..count).map(move |place| (round + place) % count)
}
