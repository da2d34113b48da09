//! A fuzz target: the ext4, journal and EROFS readers, on disks made by `debugfs` and then spoilt.
//!
//! Disks are too large to be inputs, so the input replaces only the parts of them that matter.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::Write;
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;
use std::{env, fs, io};

use ignite_seeded::Target;

use super::*;

pub const TARGET: Target = Target { name: "snapshot_disks", seeds, run };

const PIECE: usize = 16;

fn shell(folder: &Path, script: &str) {
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap());
    let mut command = Command::new("sh");
    let output = command.args(["-ec", script]).env("PATH", path).current_dir(folder).output();
    assert!(output.as_ref().unwrap().status.success(), "{output:?}");
}

/// An image, and a scratch disk after each of these lists of `debugfs` commands.
pub fn disks<const N: usize>(edits: [&str; N]) -> (Vec<u8>, [Vec<u8>; N]) {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    shell(
        folder.path(),
        "mkdir -p tree/a tree/b; seq 3000 >tree/a/long; : >tree/b/empty; mkfs.erofs image tree",
    );
    ignite_vmm::scratch::create(&path("disk"), 16 << 20).unwrap();
    let disks = edits.map(|commands| {
        File::create(path("commands"))
            .unwrap()
            .write_all(commands.replace("; ", "\n").as_bytes())
            .unwrap();
        shell(folder.path(), "debugfs -w -f commands disk");
        fs::read(path("disk")).unwrap()
    });
    (fs::read(path("image")).unwrap(), disks)
}

/// The last edit is in the journal alone.
static SOUND: LazyLock<(Vec<u8>, [Vec<u8>; 2])> = LazyLock::new(|| {
    let long = "x".repeat(200);
    let (image, [before, old, new]) = disks([
        "mkdir upper; cd upper; write tree/a/long copy",
        &format!(
            "cd upper; mkdir c; ea_set c user.filler {long}; ea_set c trusted.overlay.redirect /a; \
             mknod a c 0 0; mkdir b; ea_set b trusted.overlay.opaque y"
        ),
        "cd upper; symlink link copy; mknod null c 1 3",
    ]);
    let folder = tempfile::tempdir().unwrap();
    let blocks = (0..).zip(old.chunks(4096).zip(new.chunks(4096))).skip(1);
    let changed: Vec<_> = blocks.filter(|(_, (old, new))| old != new).collect();
    let numbers: Vec<_> = changed.iter().map(|(number, _)| number.to_string()).collect();
    let data: Vec<_> = changed.iter().map(|(_, (_, new))| *new).collect();
    fs::write(folder.path().join("disk"), &old).unwrap();
    fs::write(folder.path().join("data"), data.concat()).unwrap();
    let script =
        format!("printf 'jo -c\\njw -b {} data\\njc\\n' | debugfs -w -f - disk", numbers.join(","));
    shell(folder.path(), &script);
    (image, [before, fs::read(folder.path().join("disk")).unwrap()])
});

/// `spoil` is given each read: which of the three files, where, and its bytes.
pub fn compare(
    budget: Budget,
    files: [&[u8]; 3],
    spoil: impl Fn(usize, u64, &mut [u8]),
) -> Result<Vec<String>, Error> {
    let spoil = &spoil;
    let device = |file: usize| {
        Device::new(&budget, move |offset, buffer: &mut [u8]| {
            let bytes = files[file].get(offset as usize..offset as usize + buffer.len());
            buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
            spoil(file, offset, buffer);
            Ok(())
        })
    };
    let image = Erofs::open(device(0))?;
    let tree = |file| Tree::root(Ext4::open(device(file))?, &image);
    let mut walk = Walk { budget: &budget, mounts: &[], changes: Vec::new() };
    walk.trees([&tree(1)?, &tree(2)?], Path::new("/"))?;
    Ok(walk.changes.iter().map(|c| format!("{:?} {}", c.kind, c.path.display())).collect())
}

pub fn sound() -> [&'static [u8]; 3] {
    [&SOUND.0, &SOUND.1[0], &SOUND.1[1]]
}

/// By file and offset, the pieces that a comparison reads and that are not all zeros.
static PIECES: LazyLock<Vec<(usize, usize)>> = LazyLock::new(|| {
    let pieces = RefCell::new(BTreeSet::new());
    let note = |file: usize, offset: u64, bytes: &mut [u8]| {
        for at in (offset as usize / PIECE * PIECE..offset as usize + bytes.len()).step_by(PIECE) {
            if sound()[file][at..at + PIECE] != [0; PIECE] {
                pieces.borrow_mut().insert((file, at));
            }
        }
    };
    compare(Budget::default(), sound(), note).unwrap();
    pieces.into_inner().into_iter().collect()
});

fn seeds() -> Vec<Vec<u8>> {
    vec![PIECES.iter().flat_map(|&(file, at)| &sound()[file][at..at + PIECE]).copied().collect()]
}

fn run(input: &[u8]) -> bool {
    let changed: BTreeMap<_, _> = (PIECES.iter().copied().zip(input.chunks(PIECE)))
        .filter(|&((file, at), new)| !sound()[file][at..].starts_with(new))
        .collect();
    // A disk may use up its whole budget, so a spoilt one gets a small one.
    let small = Budget::new(Duration::from_millis(20), 1 << 20);
    let budget = if changed.is_empty() { Budget::default() } else { small };
    let outcome = compare(budget, sound(), |file, offset, bytes| {
        let (start, end) = (offset as usize, offset as usize + bytes.len());
        for (&(_, at), new) in changed.range((file, start.saturating_sub(PIECE))..(file, end)) {
            for (at, &byte) in (at..).zip(*new).filter(|(at, _)| (start..end).contains(at)) {
                bytes[at - start] = byte;
            }
        }
    });
    for change in outcome.iter().flatten() {
        assert!(!change.split('/').any(|name| name == ".." || name.contains('\0')), "{change}");
    }
    outcome.is_ok()
}

#[test]
fn no_disk_can_panic_a_reader_or_name_a_path_outside_it() {
    TARGET.check(1000);
}
