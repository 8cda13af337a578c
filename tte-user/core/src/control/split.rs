//! Which of a flow's hash buckets are on which path.

use std::sync::Arc;

use crate::units::{PathId, Share};

pub const BUCKETS: usize = 256;

/// Where a bucket is: on a backup path, or `None` for home.
pub(super) type Place = Option<PathId>;

/// The place of each of a flow's buckets. Equal tables compare and hash equal, and clones are cheap.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Split(Repr);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Repr {
    Whole(Place),
    /// Sorted by path, none empty.
    Parts(Arc<[Leg]>),
}

/// The buckets on one path, a bit each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Leg {
    path: PathId,
    bits: [u64; BUCKETS / 64],
}

impl Leg {
    fn holds(&self, bucket: usize) -> bool {
        self.bits[bucket / 64] >> (bucket % 64) & 1 == 1
    }

    fn len(&self) -> usize {
        self.bits.iter().map(|word| word.count_ones() as usize).sum()
    }
}

impl Split {
    /// Every bucket on the primary link.
    pub const HOME: Self = Self::whole(None);

    /// Every bucket in one place.
    pub const fn whole(place: Option<PathId>) -> Self {
        Self(Repr::Whole(place))
    }

    /// Equal shares for home and each of `paths`.
    pub fn equal(paths: &[PathId]) -> Self {
        let each = (BUCKETS / (paths.len() + 1)).max(1);
        Self::from_table(&std::array::from_fn(|bucket| paths.get(bucket / each).copied()))
    }

    pub fn from_table(table: &[Option<PathId>; BUCKETS]) -> Self {
        if table.iter().all(|place| *place == table[0]) {
            return Self::whole(table[0]);
        }
        let mut legs: Vec<Leg> = Vec::new();
        for (bucket, place) in table.iter().enumerate() {
            let Some(path) = *place else { continue };
            let at = legs.binary_search_by_key(&path, |leg| leg.path).unwrap_or_else(|at| {
                legs.insert(at, Leg { path, bits: Default::default() });
                at
            });
            legs[at].bits[bucket / 64] |= 1 << (bucket % 64);
        }
        Self(Repr::Parts(legs.into()))
    }

    /// Each bucket's backup path, or `None` where it is home.
    pub fn table(&self) -> [Option<PathId>; BUCKETS] {
        std::array::from_fn(|bucket| self.path_of(bucket as u8))
    }

    /// One bucket's backup path, or `None` if it is home.
    pub fn path_of(&self, bucket: u8) -> Option<PathId> {
        match &self.0 {
            Repr::Whole(place) => *place,
            Repr::Parts(legs) => legs.iter().find(|leg| leg.holds(bucket.into())).map(|leg| leg.path),
        }
    }

    pub fn is_home(&self) -> bool {
        matches!(self.0, Repr::Whole(None))
    }

    /// The backup paths in use, in order, each with its number of buckets.
    pub fn legs(&self) -> impl Iterator<Item = (PathId, usize)> + '_ {
        let (whole, parts) = match &self.0 {
            Repr::Whole(place) => (place.map(|path| (path, BUCKETS)), &[][..]),
            Repr::Parts(legs) => (None, &legs[..]),
        };
        whole.into_iter().chain(parts.iter().map(|leg| (leg.path, leg.len())))
    }

    pub fn diverted_buckets(&self) -> usize {
        self.legs().map(|(_, buckets)| buckets).sum()
    }

    /// The share of buckets on backup paths. The share of traffic may differ.
    pub fn diverted_share(&self) -> Share {
        Share::new(self.diverted_buckets() as f64 / BUCKETS as f64)
    }

    pub(super) fn buckets_in(&self, place: Place) -> usize {
        match place {
            None => BUCKETS - self.diverted_buckets(),
            Some(path) => self.legs().find(|leg| leg.0 == path).map_or(0, |(_, buckets)| buckets),
        }
    }

    /// This split with the buckets of `from` moved to `to`, and no others.
    pub(super) fn replace(&self, from: Place, to: Place) -> Self {
        let moved = |place| if place == from { to } else { place };
        match self.0 {
            Repr::Whole(place) => Self::whole(moved(place)),
            Repr::Parts(_) => Self::from_table(&self.table().map(moved)),
        }
    }
}

impl Default for Split {
    fn default() -> Self {
        Self::HOME
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 32,
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_table_survives_packing(paths in prop::collection::vec(prop::option::of(0..5u32), BUCKETS)) {
            let table = std::array::from_fn(|bucket| paths[bucket].map(PathId));
            let split = Split::from_table(&table);
            prop_assert_eq!(split.table(), table);
            prop_assert_eq!(split.diverted_buckets(), paths.iter().flatten().count());
        }
    }

    #[test]
    fn equal_tables_are_equal_splits_however_they_arose() {
        let (a, b) = (PathId(1), PathId(2));
        let both = Split::equal(&[a, b]);
        assert_eq!(both.legs().collect::<Vec<_>>(), [(a, 85), (b, 85)]);
        assert_eq!(both.replace(Some(a), None).replace(Some(b), None), Split::HOME);
        assert_eq!(both.replace(None, Some(a)).replace(Some(b), Some(a)), Split::whole(Some(a)));
    }
}
