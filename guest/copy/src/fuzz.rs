//! A fuzz target: an archive from a guest, which must change nothing outside its destination.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use ignite_seeded::Target;
use ignite_seeded::tar::{member, mend, pax};
use tar::Archive;
use walkdir::WalkDir;

use crate::{CONTENT, unpack};

pub const TARGET: Target = Target { name: "copy", seeds, run };

/// How many times an archive may say `..`. The destination is deeper than that in its folder.
const MAX_CLIMBS: usize = 4;

/// Even if `unpack` had a hole, such an archive could reach nothing but this run's own files.
fn is_contained(archive: &[u8]) -> bool {
    let mut reader = Archive::new(archive);
    let is_relative = reader.entries().unwrap().map_while(Result::ok).all(|entry| {
        let link = entry.link_name_bytes().unwrap_or_default();
        !entry.path_bytes().starts_with(b"/") && !link.starts_with(b"/")
    });
    is_relative && archive.windows(2).filter(|pair| pair == b"..").count() <= MAX_CLIMBS
}

/// Everything in `top` but `to`, with all that an archive could change about it.
fn outside(top: &Path, to: &Path) -> Vec<(PathBuf, u32, u64, u64)> {
    let entries = WalkDir::new(top).sort_by_file_name().into_iter();
    let describe = |entry: walkdir::DirEntry| {
        let found = entry.metadata().unwrap();
        let (len, links) = if found.is_dir() { (0, 0) } else { (found.len(), found.nlink()) };
        (entry.into_path(), found.mode(), len, links)
    };
    entries.filter_entry(|entry| entry.path() != to).map(Result::unwrap).map(describe).collect()
}

/// An archive may leave folders that only root could empty.
fn unlock(path: &Path) {
    if fs::symlink_metadata(path).is_ok_and(|found| found.is_dir()) {
        let _ = fs::set_permissions(path, Permissions::from_mode(0o700));
        fs::read_dir(path).into_iter().flatten().flatten().for_each(|entry| unlock(&entry.path()));
    }
}

fn run(input: &[u8]) -> bool {
    let archive = mend(input);
    if !is_contained(&archive) {
        return false;
    }
    let top = ignite_seeded::folder();
    let parent = top.path().join("d/".repeat(2 * MAX_CLIMBS));
    let to = parent.join("to");
    fs::create_dir_all(&parent).unwrap();
    fs::write(parent.join("f"), "a bystander").unwrap();
    let before = outside(top.path(), &to);
    [CONTENT, "x"].map(|root| {
        let outcome = unpack(&archive[..], root, to.to_str().unwrap(), false);
        assert_eq!(outside(top.path(), &to), before);
        unlock(&to);
        let _ = fs::remove_dir_all(&to).or_else(|_| fs::remove_file(&to));
        outcome.is_ok()
    }) == [true; 2]
}

fn seeds() -> Vec<Vec<u8>> {
    let tree = [
        member(b'5', "x/", "", b""),
        member(b'0', "x/a/f", "", b"contents"),
        member(b'2', "x/l", "a", b""),
        member(b'1', "x/l/h", "x/a/f", b""),
    ];
    let near_miss = [member(b'2', "x/u", "..", b""), member(b'0', "x/v/f", "", b"new")];
    let extended = [
        pax(&["path=x/p", "linkpath=../f"]),
        member(b'2', "short", "short", b""),
        member(b'L', "long", "", b"x/p\0"),
        member(b'0', "short", "", b"new"),
    ];
    vec![tree.concat(), near_miss.concat(), extended.concat()]
}

#[test]
fn no_mutated_archive_changes_anything_outside_its_destination() {
    TARGET.check(150);
}
