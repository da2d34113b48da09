//! Blind changes to a valid input.

use fastrand::Rng;

const EDGES: [u8; 6] = [0, 1, 0x7f, 0x80, 0xfe, 0xff];

/// Makes few changes, so that most of the input still parses.
pub fn mutate(seed: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut input = seed.to_vec();
    for _ in 0..random.usize(1..=4) {
        if input.is_empty() {
            break;
        }
        // Archives and disks are mostly padding.
        let mut tries = std::iter::repeat_with(|| random.usize(..input.len())).take(8);
        let at = tries.find(|&at| input[at] != 0).unwrap_or(0);
        let at = (at + random.usize(..3)).min(input.len() - 1);
        let end = input.len().min(at + random.usize(1..=8));
        match random.u8(..16) {
            0..4 => input[at] ^= 1 << random.u8(..8),
            4..7 => input[at] = random.u8(..),
            7..10 => input[at] = seed[random.usize(..seed.len())],
            10..13 => input[at..end].fill(EDGES[random.usize(..EDGES.len())]),
            13 => drop(input.drain(at..end)),
            14 => drop(input.splice(at..at, input[at..end].to_vec())),
            _ => input.truncate(at),
        }
    }
    input
}
