//! The leader's decisions, as functions from the state to what should be proposed.

mod fit;
mod garbage;
mod members;
mod moves;
mod placement;
mod rollout;
mod schedule;
mod slots;

pub use fit::check_fits_somewhere;
pub(crate) use fit::{check_admits, check_continues, check_matches, check_room, check_takes_more};
pub use garbage::plan_garbage;
pub use members::{Membership, MembershipStep, plan_membership, seats};
pub use moves::{
    MAX_MOVES, Move, is_replaced_in_drain, plan_cpu, plan_rebalance, plan_target,
    plan_volume_target,
};
pub(crate) use moves::{check_may_move, check_target};
pub(crate) use placement::plan_placement;
pub use schedule::{Schedule, plan_schedule};
