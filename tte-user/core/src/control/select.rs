//! The draft's strategies: in which order candidates are tried.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::ControlFlow;

use rand::Rng;

use super::Strategy;
use crate::units::{FlowId, Rate};

/// Best Fit searches all subsets of this many of the largest candidates, and fills up with the rest.
const BEST_FIT_SEARCHED: usize = 48;
/// Best Fit rounds sizes to this fraction of the target change, so its sum is off by at most 48/4096 of that.
const BEST_FIT_STEPS: usize = 2048;

/// A flow that could move. Ties in size go by identifier, so the order of a sample does not matter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Candidate {
    /// The traffic that moving it would shift.
    pub size: Rate,
    pub flow: FlowId,
    /// The caller's own reference.
    pub index: u32,
}

/// Offers candidates to `take` until it breaks, which it does when the target `change` is met. Otherwise it says
/// whether it took any of the candidate. It may refuse some, so every strategy goes on beyond its first choice.
pub(super) fn offer(
    strategy: Strategy,
    mut candidates: Vec<Candidate>,
    change: Rate,
    rng: &mut impl Rng,
    take: &mut impl FnMut(Candidate) -> ControlFlow<(), bool>,
) -> ControlFlow<()> {
    let has_refused = Cell::new(false);
    let take =
        &mut |candidate| take(candidate).map_continue(|took| has_refused.set(has_refused.get() || !took));
    if strategy == Strategy::Random {
        return at_random(candidates, rng, take);
    }
    let elephants: Vec<_> = candidates.extract_if(.., |candidate| candidate.size > change).collect();
    match strategy {
        Strategy::Random | Strategy::NoElephants => at_random(candidates, rng, take),
        Strategy::MaxFit => largest_first(candidates, take),
        Strategy::MinFit => smallest_first(candidates, take),
        Strategy::MaxFitElephants if sum(&candidates) >= change => {
            largest_first(candidates, take)?;
            smallest_first(elephants, take)
        }
        Strategy::MaxFitElephants => {
            smallest_first(elephants, take)?;
            largest_first(candidates, take)
        }
        Strategy::BestFit => {
            candidates.extend(elephants.into_iter().min());
            let chosen = best_fit(&mut candidates, change);
            chosen.iter().copied().try_for_each(&mut *take)?;
            // A set that falls just short is still the nearest, unless part of it was refused.
            candidates.retain(|&it| {
                has_refused.get() && chosen.binary_search_by_key(&Reverse(it), |&it| Reverse(it)).is_err()
            });
            largest_first(candidates, take)
        }
    }
}

fn sum(candidates: &[Candidate]) -> Rate {
    candidates.iter().map(|candidate| candidate.size).sum()
}

/// A heap sorts only as much as is taken.
pub(super) fn largest_first(
    candidates: Vec<Candidate>,
    take: &mut impl FnMut(Candidate) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let mut heap = BinaryHeap::from(candidates);
    std::iter::from_fn(|| heap.pop()).try_for_each(take)
}

fn smallest_first(
    candidates: Vec<Candidate>,
    take: &mut impl FnMut(Candidate) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let mut heap: BinaryHeap<_> = candidates.into_iter().map(Reverse).collect();
    std::iter::from_fn(|| Some(heap.pop()?.0)).try_for_each(take)
}

fn at_random(
    mut candidates: Vec<Candidate>,
    rng: &mut impl Rng,
    take: &mut impl FnMut(Candidate) -> ControlFlow<()>,
) -> ControlFlow<()> {
    candidates.sort_unstable_by_key(|candidate| candidate.flow);
    while !candidates.is_empty() {
        take(candidates.swap_remove(rng.random_range(0..candidates.len())))?;
    }
    ControlFlow::Continue(())
}

/// The set, not empty, whose sum is nearest to `change`; largest first.
fn best_fit(candidates: &mut [Candidate], change: Rate) -> Vec<Candidate> {
    candidates.sort_unstable_by_key(|&candidate| Reverse(candidate));
    let (large, small) = candidates.split_at(candidates.len().min(BEST_FIT_SEARCHED));
    let steps =
        |size: Rate| (size.as_f64() * BEST_FIT_STEPS as f64 / change.as_f64().max(1.0)).round() as usize;

    // For each sum, the candidate that first completed a subset with it. The rest of that subset is larger.
    let mut last: Vec<Option<u8>> = vec![None; 2 * BEST_FIT_STEPS];
    for (index, candidate) in (0..).zip(large) {
        let size = steps(candidate.size).max(1);
        for total in (size..last.len()).rev() {
            if last[total].is_none() && (total == size || last[total - size].is_some()) {
                last[total] = Some(index);
            }
        }
    }
    let filler = steps(sum(small));
    let miss = |total: usize| match total.checked_sub(BEST_FIT_STEPS) {
        Some(over) => (over, 0),
        None => ((BEST_FIT_STEPS - total).saturating_sub(filler), BEST_FIT_STEPS - total),
    };
    let Some(mut total) = (0..last.len()).filter(|&total| last[total].is_some()).min_by_key(|&t| miss(t))
    else {
        return large.to_vec();
    };

    let mut chosen = Vec::new();
    while let Some(index) = last[total] {
        chosen.push(large[usize::from(index)]);
        total -= steps(large[usize::from(index)].size).max(1);
    }
    chosen.reverse();
    let mut left = change - sum(&chosen);
    for &candidate in small {
        if candidate.size <= left {
            left -= candidate.size;
            chosen.push(candidate);
        }
    }
    chosen
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_chacha::ChaCha8Rng;

    use super::*;

    /// The sizes taken until `change` is met.
    fn taken(strategy: Strategy, sizes: &[u64], change: u64) -> Vec<u64> {
        taken_up_to(u64::MAX, strategy, sizes, change)
    }

    /// The same, where sizes above `room` are refused.
    fn taken_up_to(room: u64, strategy: Strategy, sizes: &[u64], change: u64) -> Vec<u64> {
        let candidate =
            |(index, &size)| Candidate { size: Rate::from_mbps(size), flow: FlowId(index), index };
        let candidates = (0..).zip(sizes).map(candidate).collect();
        let mut taken = Vec::new();
        let rng = &mut ChaCha8Rng::seed_from_u64(1);
        let _ = offer(strategy, candidates, Rate::from_mbps(change), rng, &mut |candidate| {
            let size = sizes[candidate.index as usize];
            taken.extend((size <= room).then_some(size));
            if taken.iter().sum::<u64>() >= change {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(size <= room)
            }
        });
        taken
    }

    #[test]
    fn each_strategy_takes_what_the_draft_says() {
        let sizes = [3, 50, 9, 14, 30, 11];
        assert_eq!(taken(Strategy::MaxFit, &sizes, 20), [14, 11]);
        assert_eq!(taken(Strategy::MaxFitElephants, &sizes, 20), [14, 11]);
        assert_eq!(taken(Strategy::MinFit, &sizes, 20), [3, 9, 11]);
        assert_eq!(taken(Strategy::BestFit, &sizes, 20), [11, 9]);
        assert!(taken(Strategy::NoElephants, &sizes, 20).iter().all(|&size| size <= 20));
    }

    #[test]
    fn only_some_strategies_turn_to_an_elephant_when_the_rest_fall_short() {
        let sizes = [3, 50, 4, 30];
        assert_eq!(taken(Strategy::MaxFit, &sizes, 20), [4, 3]);
        assert_eq!(taken(Strategy::MaxFitElephants, &sizes, 20), [30]);
        assert_eq!(taken(Strategy::BestFit, &sizes, 20), [30]);
        assert_eq!(taken(Strategy::BestFit, &[500], 20), [500]);
    }

    #[test]
    fn every_strategy_goes_on_to_what_fits_when_its_choice_is_refused() {
        for &strategy in Strategy::ALL {
            assert_eq!(taken_up_to(20, strategy, &[55, 5], 55), [5], "{strategy}");
        }
        assert_eq!(taken(Strategy::BestFit, &[54, 5], 55), [54]);
    }

    #[test]
    fn best_fit_is_within_its_stated_error_of_an_exhaustive_search() {
        let mut rng = ChaCha8Rng::seed_from_u64(2);
        for _ in 0..20 {
            let sizes: Vec<u64> = (0..10).map(|_| rng.random_range(100..9000)).collect();
            let change = rng.random_range(5000..20_000_u64);
            let subset =
                |bits: u32| (0..10).filter(|at| bits >> at & 1 == 1).map(|at| sizes[at]).sum::<u64>();
            let best = (1..1024).map(|bits| subset(bits).abs_diff(change)).min().unwrap();
            let found = taken(Strategy::BestFit, &sizes, change).iter().sum::<u64>().abs_diff(change);
            assert!(found <= best + change * 10 / BEST_FIT_STEPS as u64, "{found} against {best}");
        }
    }
}
