//! The Ignite daemon.
