//! Streams that are damaged, and streams that are well sealed but make no sense.

use std::fs;

use ignite_proto::snapshot as proto;
use ignite_proto::snapshot::frame::Part;
use ignite_vmm::{Disk, PAGE};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::fuzz::{files_in, id, parts, seal};
use crate::{Error, History};

/// Checks that an import is whole, or left nothing.
fn import(stream: &[u8]) -> Result<(), Error> {
    let folder = tempfile::tempdir().unwrap();
    let history = History::open(&folder.path().join("history")).unwrap();
    let disks = [Disk { path: folder.path().join("disk"), read_only: false }];
    let imported = history.import(stream, &disks);
    match &imported {
        Ok(imported) => imported.snapshots.iter().for_each(|id| history.verify(id).unwrap()),
        Err(_) => assert_eq!(files_in(folder.path()), 0),
    }
    imported.map(drop)
}

#[test]
fn a_refusal_names_its_cause() {
    import(&seal(parts())).unwrap();
    let refuses = |stream: &[u8], cause: &str| {
        let error = import(stream).expect_err(cause).to_string();
        assert!(error.contains(cause), "{error}");
    };
    refuses(b"", "cut short");
    refuses(b"a tar archive, perhaps", "does not start");
    refuses(b"IGNITEXP\x02\0\0\0", "has version 2, and this Ignite reads up to 1");
    refuses(b"IGNITEXP\x01\0\0\0\xff\xff\xff\xff\0\0\0\0", "over the limit");

    let refuses_edit = |edit: fn(&mut proto::Manifest), cause: &str| {
        let mut parts = parts();
        let Part::Snapshot(manifest) = &mut parts[0] else { unreachable!() };
        edit(manifest);
        refuses(&seal(parts), cause);
    };
    refuses_edit(|m| m.id = "../head".into(), "id is malformed");
    refuses_edit(|m| m.memory.as_mut().unwrap().layers[0] = "../head".into(), "list of pages");
    refuses_edit(|m| m.memory.as_mut().unwrap().layers[0] = id('b'), "pages of no snapshot");
    refuses_edit(
        |m| m.memory.as_mut().unwrap().map.as_mut().unwrap().lengths[0] = 2,
        "lacks pages",
    );
    refuses_edit(|m| m.disks.extend([(0, m.memory.clone().unwrap())]), "a layer twice");
    refuses_edit(|m| m.engine = None, "no known engine");
}

#[test]
fn importing_twice_does_no_harm_and_nothing_after_the_end_is_read() {
    let folder = tempfile::tempdir().unwrap();
    let history = History::open(&folder.path().join("history")).unwrap();
    let disks = [Disk { path: folder.path().join("disk"), read_only: false }];
    let twice = seal(parts()).repeat(2);
    let mut source = &twice[..];
    let first = history.import(&mut source, &disks).unwrap();
    assert_eq!(history.import(&mut source, &disks).unwrap(), first);
    assert_eq!((history.ids().unwrap(), history.head().unwrap()), (vec![id('1')], Some(id('1'))));
    history.verify(&id('1')).unwrap();
    assert_eq!(fs::read(&disks[0].path).unwrap(), [7; PAGE as usize]);
}

#[test]
fn a_head_that_was_zeroed_is_damaged_and_not_empty() {
    let folder = tempfile::tempdir().unwrap();
    let (history, path) = (History::open(folder.path()).unwrap(), folder.path().join("head"));
    history.import(&seal(parts().split_off(5))[..], &[]).unwrap();
    let mut head = fs::read(&path).unwrap();
    head[12..].fill(0);
    fs::write(&path, head).unwrap();
    assert!(matches!(history.head(), Err(Error::Damaged { .. })));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_flipped_bit_or_cut_is_refused(at in any::<Index>(), early in 0..160usize, bit in 0..8) {
        let stream = seal(parts());
        for at in [at.index(stream.len()), early] {
            let mut flipped = stream.clone();
            flipped[at] ^= 1u8 << bit;
            prop_assert!(import(&flipped).is_err() && import(&stream[..at]).is_err());
        }
    }

    #[test]
    fn parts_in_any_order_with_any_numbers_import_whole_or_not_at_all(
        picks in prop::collection::vec(
            (0..5usize, prop::option::weighted(0.3, prop_oneof![(0..9u64).prop_map(|n| n * PAGE), any::<u64>()])),
            0..7,
        ),
    ) {
        let edited = picks.into_iter().map(|(pick, number)| {
            let mut part = parts().swap_remove(pick);
            match (&mut part, number) {
                (Part::LayerPages(pages), Some(number)) => pages.offset = number,
                (Part::DiskPages(pages), Some(number)) => pages.offset = number,
                (Part::Disk(disk), Some(number)) => disk.size_bytes = number,
                (Part::Snapshot(m) | Part::Hibernated(m), Some(number)) => {
                    m.memory.as_mut().unwrap().map.as_mut().unwrap().size_bytes = number;
                }
                _ => {}
            }
            part
        });
        let outcome = import(&seal(edited.chain(parts().pop()).collect()));
        let is_answered = matches!(outcome, Ok(()) | Err(Error::Damaged { .. } | Error::Unfit(_)));
        prop_assert!(is_answered, "{:?}", outcome);
    }
}
