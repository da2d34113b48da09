//! A fuzz target: the bytes of a control stream, through the checks that each side makes on them.
//!
//! There is no QUIC here. Messages out of turn are in `tests/protocol/bad_input.rs`.

use ignite_proto::teleport::step::Kind;
use ignite_proto::teleport::{BeginPaged, Finish, Pages, Reply, Run, Step};
use ignite_seeded::Target;
use ignite_vmm::Region;

use crate::wire::{self, MAX_STEP};
use crate::{compression, pages};

pub const TARGET: Target = Target { name: "teleport", seeds, run };

/// More than a batch, with a short last page.
const SIZE: usize = pages::BATCH + 4096 + 512;

fn run(mut stream: &[u8]) -> bool {
    let mut region = vec![0; SIZE];
    while !stream.is_empty() {
        if receive(&mut stream, &mut region).is_none() {
            return false;
        }
    }
    true
}

fn receive(stream: &mut &[u8], region: &mut [u8]) -> Option<()> {
    let len = wire::body_len(stream.split_off(..4)?.try_into().ok()?, MAX_STEP).ok()?;
    let body = stream.split_off(..len)?;
    if let Ok(Reply { reason, .. }) = wire::decode(body.into()) {
        assert!(!wire::sanitize(&reason).contains(char::is_control));
    }
    let Kind::Pages(message) = wire::decode::<Step>(body.into()).ok()?.kind? else {
        return Some(());
    };
    let len = pages::check(&message.runs, SIZE as u64).ok()?;
    assert!(len <= pages::BATCH);
    let data = match message.compressed_len {
        None => stream.split_off(..len)?.to_vec(),
        Some(packed) => {
            pages::decompress(stream.split_off(..pages::check_packed(packed, len).ok()?)?, len)
                .ok()?
        }
    };
    for (run, (offset, bytes)) in message.runs.iter().zip(pages::unpack(&message.runs, &data)) {
        assert_eq!((offset, bytes.len() as u64), (run.offset, run.len));
        region[offset as usize..][..bytes.len()].copy_from_slice(bytes);
    }
    Some(())
}

fn seeds() -> Vec<Vec<u8>> {
    let step = |kind| wire::frame(&Step { kind: Some(kind) }, MAX_STEP).unwrap().to_vec();
    let pages = |len, compressed_len| {
        let hole = Run { offset: 0, len: 4096, zero: true };
        let runs = vec![hole, Run { offset: SIZE as u64 - len, len, zero: false }];
        step(Kind::Pages(Pages { region: 0, runs, compressed_len }))
    };
    let regions = pages::describe(&[(Region::Ram, SIZE as u64), (Region::Disk(1), 4096)]);
    let packed = zstd::bulk::compress(&b"contents".repeat(1024), compression::LEVEL).unwrap();
    let whole = [
        step(Kind::BeginPaged(BeginPaged { regions, description: "engine".into() })),
        step(Kind::Companion("log".into())),
        step(Kind::EndRound(Default::default())),
        step(Kind::Finish(Finish { state: "state".into(), verify: true })),
    ];
    let plain = [pages(8, None), b"contents".into()];
    vec![whole.concat(), plain.concat(), [pages(8192, Some(packed.len() as u32)), packed].concat()]
}

#[test]
fn no_stream_panics_the_target_or_writes_outside_a_region() {
    TARGET.check(2000);
}
