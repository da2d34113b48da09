//! The swarm's state and decisions, as pure code.
