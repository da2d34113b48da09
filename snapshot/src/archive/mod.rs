//! The export stream: frames in the envelope of [`crate::record`].
//!
//! ```text
//! (snapshot layer_pages*)*  [ (hibernated layer_pages*)?  (disk disk_pages*)* ]  end
//! ```
//!
//! Each manifest is followed by those of its pages that the receiver does not have yet. The stream
//! says where it ends, so nothing after it is read.

mod export;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod import;
#[cfg(test)]
mod tests;

pub use self::import::Imported;

const MAX_SNAPSHOTS: usize = 4096;
