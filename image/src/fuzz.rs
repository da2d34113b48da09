//! A fuzz target: a list of layers, from their bytes to a root disk.

use std::fs;
use std::io::{Read, Write};

use flate2::write::GzEncoder;
use ignite_seeded::tar::{member, mend, pax};
use ignite_seeded::{Input, Target, join};

use crate::compression::decompress;
use crate::rootfs::{self, Layer, Observer};
use crate::{Blob, Digest, Store};

pub const TARGET: Target = Target { name: "image_layers", seeds, run };

const MAX_LAYERS: usize = 4;
/// A layer may honestly unpack to gigabytes, which would only be slow.
const MAX_UNPACKED: u64 = 4 << 20;

fn run(input: &[u8]) -> bool {
    let (folder, mut stored) = (ignite_seeded::folder(), Vec::new());
    for (index, packed) in Input(input).pieces().take(MAX_LAYERS).map(mend).enumerate() {
        let mut plain = Vec::new();
        if let Ok((_, reader)) = decompress(&packed[..])
            && reader.take(MAX_UNPACKED).read_to_end(&mut plain).ok() == Some(MAX_UNPACKED as usize)
        {
            return false;
        }
        let (path, size) = (folder.path().join(index.to_string()), packed.len() as u64);
        fs::write(&path, &packed).unwrap();
        stored.push((path, Blob { digest: Digest::of(&packed), size }, Digest::of(&plain)));
    }
    let layers =
        stored.iter().map(|(path, blob, diff_id)| Layer { path: path.clone(), blob, diff_id });
    let lease = Store::open(folder.path().join("store")).unwrap().lease();
    rootfs::build(&lease, &layers.collect::<Vec<_>>(), &Observer::none()).is_ok()
}

fn seeds() -> Vec<Vec<u8>> {
    let lower = [
        member(b'5', "a/", "", b""),
        member(b'0', "a/file", "", b"contents"),
        member(b'2', "link", "/a/../a", b""),
        member(b'3', "dev/null", "", b""),
    ];
    let upper = [
        member(b'1', "link/hard", "a/file", b""),
        member(b'0', "a/.wh.file", "", b""),
        member(b'0', "dev/.wh..wh..opq", "", b""),
    ];
    let extended = [
        pax(&["path=b/c", "mtime=-1.5", "uid=70000", "size=3", "SCHILY.xattr.user.a=b"]),
        member(b'0', "short", "", b"abc"),
        member(b'L', "long", "", b"b/long\0"),
        member(b'K', "long", "", b"c\0"),
        member(b'2', "short", "", b""),
    ];
    let (lower, mut gzip) = (lower.concat(), GzEncoder::new(Vec::new(), Default::default()));
    gzip.write_all(&mend(&lower)).unwrap();
    let zstd = zstd::bulk::compress(&mend(&lower), 1).unwrap();
    vec![
        join([lower, upper.concat()]),
        join([extended.concat()]),
        join([gzip.finish().unwrap(), zstd]),
    ]
}

#[test]
fn mutated_layers_make_a_root_disk_or_are_refused() {
    TARGET.check(60);
}
