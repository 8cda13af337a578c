//! Promises 4 and 5 of the design, over random routers and traffic.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tte_core::control::{self, BUCKETS, Settings, SplitMode};

use crate::model::{PRIMARY, Router};

/// In Mbit/s, for the rounding of rates.
const ROUNDING: f64 = 1e-3;

pub fn config(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

#[derive(Clone, Debug)]
pub struct Case {
    pub seed: u64,
    pub settings: Settings,
    /// Each backup's capacity, and whether it crosses the one remote port.
    backups: Vec<(f64, bool)>,
    flows: Vec<f64>,
    /// The primary's demand, and the utilisation of the other ports by other traffic.
    pub phases: Vec<(f64, Vec<f64>)>,
}

pub fn cases(strategies: &'static [control::Strategy]) -> impl Strategy<Value = Case> {
    let settings = (prop::sample::select(strategies), prop::sample::select(SplitMode::ALL))
        .prop_map(|(strategy, split)| Settings { strategy, split, low_samples: 8, ..Settings::default() });
    let backups = prop::collection::vec((10.0..200.0, any::<bool>()), 1..4);
    let flows = prop::collection::vec((0.0..4.0).prop_map(f64::exp), 1..8);
    let phases = prop::collection::vec((10.0..250.0, prop::collection::vec(0.0..1.1, 5)), 1..4);
    (any::<u64>(), settings, backups, flows, phases)
        .prop_map(|(seed, settings, backups, flows, phases)| Case { seed, settings, backups, flows, phases })
}

impl Case {
    pub fn router(&self, connections: usize) -> Router {
        let capacities: Vec<_> = self.backups.iter().map(|&(capacity, _)| capacity).collect();
        let mut router = Router::new(self.seed, &self.settings, &capacities);
        let (remote, onward) = (router.add_port(120.0, false), router.add_port(300.0, false));
        for (path, _) in self.backups.iter().enumerate().filter(|(_, (_, crosses))| *crosses) {
            router.set_path(path, &[path + 1, remote], true);
        }
        router.onward = vec![onward];
        router.set_backups(&Vec::from_iter(0..capacities.len()));
        self.flows.iter().for_each(|&rate| router.add_flow(PRIMARY, rate, connections));
        router
    }
}

pub fn enter(router: &mut Router, (demand, others): &(f64, Vec<f64>)) {
    router.scale_to(*demand);
    router.ports[1..].iter_mut().zip(others).for_each(|(port, other)| port.other = other * port.capacity);
    router.advertise();
}

/// Runs with an advertisement after each move. Returns how many samples moved something.
fn run(router: &mut Router, samples: usize) -> usize {
    (0..samples).filter(|_| (router.run(1) > 0).then(|| router.advertise()).is_some()).count()
}

/// Random is left out where sizes matter, since it does not know them.
const MEASURING: &[control::Strategy] = control::Strategy::ALL.split_at(1).1;

proptest! {
    #![proptest_config(config(32))]

    #[test]
    fn no_move_adds_overload_and_no_release_goes_over_high(case in cases(MEASURING)) {
        let mut router = case.router(BUCKETS);
        for phase in &case.phases {
            enter(&mut router, phase);
            for _ in 0..30 {
                let (before, events) = (router.overload(), router.log().len());
                run(&mut router, 1);
                prop_assert!(router.overload() <= before + ROUNDING, "{:#?}", router.log());
                if router.log()[events..].iter().any(|line| line.contains("with room")) {
                    prop_assert!(router.loads()[0] <= 80.0 + ROUNDING, "{:#?}", router.log());
                }
            }
        }
    }

    #[test]
    fn steady_traffic_comes_to_rest_no_worse_than_without_tte(
        case in cases(MEASURING),
        connections in 1..20_usize,
    ) {
        let (mut router, mut untouched) = (case.router(connections), case.router(connections));
        for phase in &case.phases {
            enter(&mut router, phase);
            enter(&mut untouched, phase);
            run(&mut router, 600);
            router.events.clear();
            prop_assert_eq!(run(&mut router, 300), 0, "{:#?}", router.log());
            let slack = 1.0; // A bucket may straddle the capacity.
            prop_assert!(router.overload() <= untouched.overload() + slack, "{:?} {:?} {:#?}", router.loads(), untouched.loads(), router.log());
        }
    }

    #[test]
    fn buckets_move_only_in_the_direction_of_the_decision(case in cases(control::Strategy::ALL)) {
        let mut router = case.router(8);
        for phase in &case.phases {
            enter(&mut router, phase);
            for _ in 0..40 {
                let before: Vec<_> = router.flows.iter().map(|flow| flow.split.table()).collect();
                let events = router.events.len();
                run(&mut router, 1);
                let decision = router.events[events..].iter().find_map(|event| match &event.kind {
                    control::EventKind::Moved { action, paths, .. } => Some((*action, paths)),
                    _ => None,
                });
                let after = router.flows.iter().flat_map(|flow| flow.split.table());
                for (was, is) in before.into_iter().flatten().zip(after).filter(|(was, is)| was != is) {
                    let sticky = match decision {
                        Some((control::Action::Activate, _)) => was.is_none(),
                        Some((control::Action::Release, _)) => is.is_none(),
                        Some((_, paths)) => was.is_some_and(|path| paths.contains(&path)),
                        None => false,
                    };
                    prop_assert!(sticky, "{was:?} to {is:?} in {decision:?}");
                }
            }
        }
    }
}
