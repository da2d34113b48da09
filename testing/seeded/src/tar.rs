//! Tar archives as inputs: any member can be written, and a changed header still passes.

const BLOCK: usize = 512;
const CHECKSUM: std::ops::Range<usize> = 148..156;

/// A GNU header and its content. Nothing is checked, and the checksum is left to [`mend`].
pub fn member(kind: u8, name: &str, link: &str, content: &[u8]) -> Vec<u8> {
    let (mut bytes, size) = (vec![0; BLOCK], format!("{:011o}", content.len()));
    let numbers = [100, 108, 116, 136, 329, 337].map(|at| (at, "0000755"));
    let texts = [(0, name), (124, &size), (CHECKSUM.start, "0"), (157, link), (257, "ustar  ")];
    for (at, text) in numbers.into_iter().chain(texts) {
        bytes[at..][..text.len()].copy_from_slice(text.as_bytes());
    }
    bytes[156] = kind;
    bytes.extend(content);
    bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
    bytes
}

/// An extension header that holds these `KEY=VALUE` records, each of 6 to 95 bytes.
pub fn pax(records: &[&str]) -> Vec<u8> {
    let record = |record: &&str| format!("{} {record}\n", record.len() + 4);
    member(b'x', "pax", "", records.iter().map(record).collect::<String>().as_bytes())
}

/// Sets the checksum of each block whose checksum begins with a `0`, as a header's does.
pub fn mend(archive: &[u8]) -> Vec<u8> {
    let mut archive = archive.to_vec();
    for block in archive.chunks_exact_mut(BLOCK).filter(|block| block[CHECKSUM.start] == b'0') {
        block[CHECKSUM].fill(b' ');
        let sum: u32 = block.iter().copied().map(u32::from).sum();
        block[CHECKSUM].copy_from_slice(format!("{sum:07o}\0").as_bytes());
    }
    archive
}
