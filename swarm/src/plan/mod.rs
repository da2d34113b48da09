//! The leader's decisions, as functions from the state to what should be proposed.

mod members;
mod placement;
mod schedule;

pub use members::{MAX_VOTERS, Membership, MembershipStep, plan_membership};
pub use placement::check_fits_somewhere;
pub(crate) use placement::{check_room, plan_placement};
pub use schedule::{Schedule, plan_schedule};
