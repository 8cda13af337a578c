//! What replay relies on: recordings reproduce decisions, and quiet samples can be skipped.

use proptest::prelude::*;
use tte_core::control::{self, Controller, Input, Settings};
use tte_core::units::PortId;

use crate::model::{INTERVAL, PRIMARY, Router};
use crate::promises::{Case, cases, config, enter};

/// The samples of a phase.
const PHASE: u32 = 400;

/// Runs the phases twice over, so that moves flap. Returns the router and the number of samples skipped.
fn run_phases(case: &Case, slowness: u32, skip: bool) -> (Router, u32) {
    let (mut router, mut skipped) = (case.router(3), 0);
    let settings = Settings { interval: INTERVAL * slowness, low_samples: 20, ..case.settings.clone() };
    let _ = router.apply(Input::Link { id: PRIMARY, port: PortId(0), settings });
    for phase in case.phases.iter().chain(&case.phases) {
        enter(&mut router, phase);
        let (mut left, mut repeats) = (PHASE, 0);
        while left > 0 {
            repeats += 1;
            left -= 1;
            if router.run(1) > 0 {
                router.advertise();
                repeats = 0;
            }
            if let Some(quiet) = router.controller.quiescence(repeats).filter(|_| skip) {
                let early =
                    (1..=left).take_while(|&ahead| router.now + INTERVAL * ahead < quiet.until).count();
                let samples = (early as u64 / quiet.stride * quiet.stride) as u32;
                router.now += INTERVAL * samples;
                (left, skipped) = (left - samples, skipped + samples);
            }
        }
    }
    (router, skipped)
}

proptest! {
    #![proptest_config(config(16))]

    #[test]
    fn a_recording_reproduces_the_decisions_in_any_order_of_flows(case in cases(control::Strategy::ALL)) {
        let mut router = Router { noise: 0.03, ..case.router(4) };
        for phase in &case.phases {
            enter(&mut router, phase);
            router.run(30);
        }
                let (mut controller, mut moves, mut events) = (Controller::new(case.seed), Vec::new(), Vec::new());
        for mut input in router.inputs {
            if let Input::Sample(sample) = &mut input {
                sample.flows.reverse();
            }
            let output = controller.apply(&input).unwrap();
            moves.extend(output.moves);
            events.extend(output.events);
        }
        prop_assert_eq!((moves, events), (router.moves, router.events));
    }

    #[test]
    fn skipping_quiescent_samples_changes_nothing(case in cases(control::Strategy::ALL), slowness in 1..4_u32) {
        let ((stepped, _), (skipping, skipped)) = (run_phases(&case, slowness, false), run_phases(&case, slowness, true));
        prop_assert_eq!((stepped.moves, stepped.events), (skipping.moves, skipping.events));
        prop_assert!(skipped > 0 || case.settings.strategy == control::Strategy::Random);
    }
}
