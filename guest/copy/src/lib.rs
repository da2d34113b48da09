//! Both ends of `ignite cp`, by Docker's rules. The client and the guest's agent each use either.

#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
mod pack;
mod rationed;
#[cfg(test)]
mod tests;
mod unpack;

use std::io;
use std::path::Path;

pub use pack::pack;
pub use unpack::unpack;

#[cfg(feature = "fuzz")]
pub const FUZZ_TARGETS: &[ignite_seeded::Target] = &[fuzz::TARGET];

/// The root of an archive that holds a folder's content, and not the folder.
pub const CONTENT: &str = ".";

/// The one name at the top of the archive of `path`.
pub fn root_of(path: &str) -> &str {
    match path.trim_end_matches('/').rsplit('/').next() {
        None | Some("" | "." | "..") => CONTENT,
        Some(name) => name,
    }
}

fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
