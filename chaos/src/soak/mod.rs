//! Soak tests. Each repeats one thing under load or faults, and fails at the first harm.

pub mod calm;
pub mod churn;
mod echo;
pub mod handover;
pub mod storage;
pub mod teleport;
