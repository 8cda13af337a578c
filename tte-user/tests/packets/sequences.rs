//! How an entry of the table of connections reads any order of segments.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tte_ebpf::{Egress, Segment, Tracked};

const LEN: u32 = 1000;

/// The entry after these segments, and how many of them had come before.
fn observe(first: u32, numbers: &[u32]) -> (Tracked, u64) {
    let mut entry = Tracked::default();
    for number in numbers {
        let sequence = first.wrapping_add(LEN * number);
        let segment = Segment {
            connection: 7,
            flags: Segment::ACK,
            sequence,
            len: LEN,
            packets: 1,
            ..Segment::default()
        };
        entry.observe(Egress::new(1, 0), &segment);
    }
    (entry, (numbers.len() - numbers.iter().collect::<BTreeSet<_>>().len()) as u64)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// The sequence numbers often wrap.
    #[test]
    fn once_every_segment_has_come_the_repeated_ones_are_counted_exactly(
        first in u32::MAX - 100 * LEN..,
        rest in prop::collection::vec(0..60u32, 0..40)
            .prop_flat_map(|again| Just((1..60).chain(again).collect::<Vec<_>>()).prop_shuffle()),
    ) {
        let numbers = [&[0], &rest[..]].concat();
        let (entry, repeats) = observe(first, &numbers);
        prop_assert_eq!((entry.packets as usize, entry.repeated), (numbers.len(), repeats * u64::from(LEN)));
    }

    #[test]
    fn gaps_never_make_a_path_seem_to_lose_more(first: u32, rest in prop::collection::vec(0..120u32, 0..200)) {
        let (entry, repeats) = observe(first, &[&[0], &rest[..]].concat());
        prop_assert!(entry.repeated <= repeats * u64::from(LEN) && u64::from(entry.losses) <= repeats);
    }
}
