//! How a machine ends.

/// Why a machine is no longer running.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Exit {
    /// The guest reset or powered off.
    Shutdown,
    /// [`crate::Machine::destroy`] ended it.
    Destroyed,
    /// The engine could not carry on, for this reason.
    Failed(String),
}
