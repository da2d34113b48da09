//! Disks made by `debugfs`, sound and spoilt. A real guest's are in the `*_history` suites.

use std::cell::RefCell;
use std::io::Write;
use std::process::Command;
use std::sync::LazyLock;
use std::{env, fs, io};

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::*;

fn run(folder: &Path, script: &str) {
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap());
    let mut command = Command::new("sh");
    let output = command.args(["-ec", script]).env("PATH", path).current_dir(folder).output();
    assert!(output.as_ref().unwrap().status.success(), "{output:?}");
}

/// An image, and a scratch disk after each of these lists of `debugfs` commands.
fn disks<const N: usize>(edits: [&str; N]) -> (Vec<u8>, [Vec<u8>; N]) {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    run(
        folder.path(),
        "mkdir -p tree/a tree/b; seq 3000 >tree/a/long; : >tree/b/empty; mkfs.erofs image tree",
    );
    ignite_vmm::scratch::create(&path("disk"), 16 << 20).unwrap();
    let disks = edits.map(|commands| {
        File::create(path("commands"))
            .unwrap()
            .write_all(commands.replace("; ", "\n").as_bytes())
            .unwrap();
        run(folder.path(), "debugfs -w -f commands disk");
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
    run(folder.path(), &script);
    (image, [before, fs::read(folder.path().join("disk")).unwrap()])
});

/// `spoil` is given each read: which of the three files, where, and its bytes.
fn compare(files: [&[u8]; 3], spoil: impl Fn(usize, u64, &mut [u8])) -> Result<Vec<String>, Error> {
    let (budget, spoil) = (Budget::default(), &spoil);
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

fn sound() -> [&'static [u8]; 3] {
    [&SOUND.0, &SOUND.1[0], &SOUND.1[1]]
}

#[test]
fn whiteouts_opaque_folders_redirects_and_the_journal_are_followed() {
    let mut changes = compare(sound(), |_, _, _| ()).unwrap();
    // Its owner and mode are those of whoever runs the test in the image, and root's on the disk.
    changes.retain(|change| change != "Changed /b");
    let expected = "Removed /a/long, Removed /a, Removed /b/empty, Added /c/long, Added /c, \
                    Added /link, Added /null";
    assert_eq!(changes.join(", "), expected);
}

#[test]
fn a_folder_within_itself_is_refused() {
    let (image, [before, after]) = disks(["mkdir upper", "link upper upper/again"]);
    let error = compare([&image, &before, &after], |_, _, _| ()).unwrap_err();
    assert!(error.to_string().contains("128 deep"), "{error}");
}

/// The bytes that a comparison reads, of those that are not zero or lie near one that is not.
static TARGETS: LazyLock<Vec<(usize, u64)>> = LazyLock::new(|| {
    let targets = RefCell::new(BTreeSet::new());
    let note = |file, offset: u64, bytes: &mut [u8]| {
        for (at, word) in (offset..).step_by(8).zip(bytes.chunks(8)) {
            if word.iter().any(|&byte| byte != 0) {
                targets.borrow_mut().extend((at..at + 8).map(|at| (file, at)));
            }
        }
    };
    compare(sound(), note).unwrap();
    targets.into_inner().into_iter().collect()
});

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn no_disk_can_panic_a_reader_or_name_a_path_outside_it(
        edits in prop::collection::vec((any::<Index>(), prop_oneof![Just(0xff), 0..16u8, any::<u8>()]), 1..24),
    ) {
        let outcome = compare(sound(), |file, offset, bytes| {
            for (target, byte) in &edits {
                let &(spoilt, at) = target.get(&TARGETS);
                if let Some(place) = bytes.get_mut(at.wrapping_sub(offset) as usize).filter(|_| spoilt == file) {
                    *place = *byte;
                }
            }
        });
        for change in outcome.unwrap_or_default() {
            prop_assert!(!change.split('/').any(|name| name == ".." || name.contains('\0')));
        }
    }
}
