//! The leader's decisions, as functions from the state to what should be proposed.

mod members;
mod moves;
mod placement;
mod schedule;

pub use members::{Membership, MembershipStep, plan_membership, seats};
pub(crate) use moves::check_target;
pub use moves::{MAX_MOVES, Move, plan_cpu, plan_rebalance, plan_target};
pub use placement::check_fits_somewhere;
pub(crate) use placement::{check_room, check_takes_more, plan_placement};
pub use schedule::{Schedule, plan_schedule};
