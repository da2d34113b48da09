//! The workload's output, kept until the host has taken it.

use std::collections::VecDeque;

use bytes::Bytes;
use ignite_channel::flow::{MAX_CHUNK, WINDOW, cost};
use ignite_proto::agent::Record;

#[derive(Default)]
pub struct Records {
    /// Each record's data, with whether it is standard error.
    kept: VecDeque<(bool, Bytes)>,
    /// The number of the first record kept.
    first: u64,
    /// How many of those kept have been sent to this attachment.
    sent: usize,
    held: usize,
}

impl Records {
    /// The longest record that fits now. At 0 the workload's pipes fill, and its writes block.
    pub fn room(&self) -> usize {
        if self.held + cost(MAX_CHUNK) <= WINDOW { MAX_CHUNK } else { 0 }
    }

    pub fn push(&mut self, stderr: bool, data: Bytes) {
        self.held += cost(data.len());
        self.kept.push_back((stderr, data));
    }

    /// Forgets the records below `next`.
    pub fn acknowledge(&mut self, next: u64) {
        while self.first < next
            && let Some((_, data)) = self.kept.pop_front()
        {
            self.held -= cost(data.len());
            self.first += 1;
            self.sent = self.sent.saturating_sub(1);
        }
    }

    /// Goes back to `next` for a new attachment, and returns the number that will be sent first.
    pub fn resume(&mut self, next: u64) -> u64 {
        self.acknowledge(next);
        // A host that is ahead of us has seen another future of this guest. Its numbers go on.
        self.first = self.first.max(next);
        self.sent = 0;
        self.first
    }

    pub fn all_sent(&self) -> bool {
        self.sent == self.kept.len()
    }

    pub fn next_unsent(&mut self) -> Option<Record> {
        let (stderr, data) = self.kept.get(self.sent)?.clone();
        let number = self.first + self.sent as u64;
        self.sent += 1;
        Some(Record { number, stderr, data })
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_host_that_asks_outside_what_is_kept_is_told_where_output_resumes() {
        let mut records = Records::default();
        (0..3).for_each(|_| records.push(false, "x".into()));
        records.acknowledge(2);
        assert_eq!(records.resume(0), 2);
        assert_eq!(records.resume(9), 9);
        records.push(true, "y".into());
        assert_eq!(records.next_unsent().map(|record| record.number), Some(9));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn reconnecting_loses_and_repeats_nothing(steps in vec((0..8, 1..=MAX_CHUNK), 0..300)) {
            let mut records = Records::default();
            let (mut written, mut taken, mut in_transit) = (Vec::new(), Vec::new(), VecDeque::new());
            for (step, len) in steps {
                match step {
                    0 => {
                        in_transit.clear();
                        prop_assert_eq!(records.resume(taken.len() as u64), taken.len() as u64);
                    }
                    1 => records.acknowledge(taken.len() as u64),
                    2 => taken.extend(in_transit.pop_front()),
                    3 | 4 => in_transit.extend(records.next_unsent()),
                    _ if records.room() >= len => {
                        records.push(false, vec![0; len].into());
                        written.push((written.len() as u64, len));
                    }
                    _ => {}
                }
                prop_assert!(records.held <= WINDOW);
            }
            taken.extend(in_transit.into_iter().chain(std::iter::from_fn(|| records.next_unsent())));
            let taken: Vec<_> = taken.iter().map(|record| (record.number, record.data.len())).collect();
            prop_assert_eq!(taken, written);
        }
    }
}
