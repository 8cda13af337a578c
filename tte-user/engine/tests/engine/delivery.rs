//! What the engine concludes from the fate of simulated packets.

use tte_core::control::{LinkMode, Verdict};
use tte_engine::report;

use crate::traffic::{Algorithm, Limiter, Mix, Path, Setup, Simulation, Steering};

const GREEDY: Mix = Mix::Greedy(24);
/// An overload that the two paths carry with ease.
const OVERLOAD: [Mix; 2] = [Mix::Paced { connections: 48, mbps: 11.0 }, Mix::Requests { mbps: 2.0 }];

fn paths(link: f64, backup: f64) -> [Path; 2] {
    [link, backup].map(Path::sound)
}

fn backup_verdict(run: &mut Simulation) -> Verdict {
    report::status(&run.router().view()).backups[0].evidence.verdict
}

/// Runs from one second to another, in which neither path may be found at fault, and the backup must stay in use.
fn assert_stays_relieved(run: &mut Simulation, from: u32, to: u32) {
    for second in from + 1..=to {
        run.run_until(second);
        let (backup, link) = (backup_verdict(run), run.router().link());
        assert!(!matches!(backup, Verdict::Failed | Verdict::Limited), "{backup}\n{run}");
        assert!(link.measured_capacity_bps.is_none() && link.diverted_bps > 0, "{link:?}\n{run}");
    }
}

fn assert_is_ignored(noise: Mix) {
    let mut run = Setup::new(25, &[OVERLOAD[0], OVERLOAD[1], noise]).start(Steering::Tte);
    run.run_until(8);
    assert_stays_relieved(&mut run, 8, 25);
    assert!(run.goodput(15..25) > 12.0 && run.failures().0 == 0, "{run}");
}

#[test]
fn simulated_senders_fill_a_bottleneck_and_back_off() {
    for algorithm in [Algorithm::Reno, Algorithm::Cubic, Algorithm::Bbr] {
        for (connections, limiter) in
            [(1, Limiter::Queue(50)), (8, Limiter::Queue(50)), (8, Limiter::Policer(50))]
        {
            let paths = [Path { limiter, ..Path::sound(10.0) }; 2];
            let run = Setup { algorithm, paths, ..Setup::new(10, &[Mix::Greedy(connections)]) }.without_tte();
            let (goodput, sent) = (run.goodput(5..10), run.history[9].sent[0]);
            assert!((9.0..10.2).contains(&goodput), "{algorithm:?} {connections} {limiter:?}\n{run}");
            assert!(
                sent < 13.0 || algorithm == Algorithm::Bbr,
                "{algorithm:?} {connections} {limiter:?}\n{run}"
            );
        }
    }
}

/// Mathis et al., 1997: the window is the root of 1.5 over the rate of loss.
#[test]
fn random_loss_holds_a_simulated_sender_to_the_known_rate() {
    let paths = [Path { loss: 0.01, round_trip: 45, ..Path::sound(100.0) }; 2];
    let run = Setup { algorithm: Algorithm::Reno, paths, ..Setup::new(20, &[Mix::Greedy(4)]) }.without_tte();
    let expected = 4.0 * 150f64.sqrt() * 1514.0 * 8e-6 / 0.05;
    assert!((0.75..1.25).contains(&(run.goodput(5..20) / expected)), "{expected}\n{run}");
}

#[test]
fn one_dead_destination_condemns_no_path() {
    for dead in 0..3 {
        let mut run = Setup::new(25, &OVERLOAD).start(Steering::Tte);
        run.run_until(8);
        run.dead = Some(dead);
        assert_stays_relieved(&mut run, 8, 25);
    }
}

#[test]
fn a_port_scan_condemns_no_path() {
    assert_is_ignored(Mix::Scan { per_second: 300 });
}

#[test]
fn a_syn_flood_condemns_no_path() {
    assert_is_ignored(Mix::Flood { per_second: 2000 });
}

#[test]
fn replies_to_a_syn_flood_condemn_no_path() {
    assert_is_ignored(Mix::Backscatter { per_second: 300 });
}

#[test]
fn a_backup_that_dies_is_out_of_use_within_two_seconds_even_in_a_syn_flood() {
    for mixes in [&[GREEDY][..], &OVERLOAD, &[GREEDY, Mix::Flood { per_second: 2000 }]] {
        let setup = Setup { changes: vec![(10, paths(10.0, 0.0))], ..Setup::new(12, mixes) };
        let mut run = setup.run(Steering::Tte);
        assert!(run.history[9].sent[1] > 2.0, "{mixes:?}\n{run}");
        assert_eq!(
            (backup_verdict(&mut run), run.router().diverted_to()),
            (Verdict::Failed, [].into()),
            "{run}"
        );
    }
}

#[test]
fn a_dead_backup_is_retried_at_growing_intervals_and_used_once_it_delivers() {
    let changes = vec![(60, paths(10.0, 10.0))];
    let mut run =
        Setup { paths: paths(10.0, 0.0), changes, ..Setup::new(120, &[GREEDY]) }.start(Steering::Tte);
    let in_use = [(); 240].map(|()| {
        run.run_sample();
        !run.router().diverted_to().is_empty()
    });
    run.run_until(120);
    // In samples, of which four are a second.
    let spells = |is_used| in_use.chunk_by(bool::eq).filter(move |it| it[0] == is_used).map(<[bool]>::len);
    let (tries, waits): (Vec<_>, Vec<_>) = (spells(true).collect(), spells(false).collect());
    assert!(tries.len() >= 3 && waits[..tries.len()].is_sorted_by(|a, b| a < b), "{waits:?}\n{run}");
    assert!(tries.iter().all(|&samples| samples <= 8), "{tries:?}\n{run}");
    assert!(run.goodput(2..60) > 9.5 && run.goodput(110..120) > 18.5, "{run}");
}

#[test]
fn plain_udp_is_relieved_in_the_third_sample() {
    let mut run = Setup::new(10, &[Mix::Udp { streams: 200, mbps: 13.0 }]).start(Steering::Tte);
    while run.router().link().port_load_bps <= run.router().link().high_bps {
        run.run_sample();
    }
    (0..2).for_each(|_| run.run_sample());
    assert_eq!(run.router().diverted_to(), [2].into());
    run.run_sample();
    assert!(run.router().link().port_load_bps < 10_000_000, "{:?}", run.router().link());
    run.run_until(10);
    assert!(run.goodput(3..10) > 12.9 && run.moves(3..10) == 0, "{run}");
}

#[test]
fn the_measured_capacity_of_a_link_recovers() {
    let changes = vec![(25, paths(10.0, 10.0))];
    let mut run =
        Setup { paths: paths(6.0, 10.0), changes, ..Setup::new(40, &[GREEDY]) }.start(Steering::Tte);
    run.run_until(25);
    let measured = run.router().link().measured_capacity_bps;
    assert!(measured.is_some_and(|bps| (5_400_000..6_600_000).contains(&bps)), "{measured:?}\n{run}");
    run.run_until(40);
    assert_eq!(run.router().link().measured_capacity_bps, None, "{run}");
    assert!(run.goodput(35..40) > 18.5, "{run}");
}

#[test]
fn the_measured_capacity_of_a_backup_recovers() {
    let changes = vec![(20, paths(10.0, 10.0))];
    let mixes = [Mix::Paced { connections: 48, mbps: 15.0 }];
    let mut run = Setup { paths: paths(10.0, 2.0), changes, ..Setup::new(80, &mixes) }.start(Steering::Tte);
    run.run_until(20);
    assert_eq!(backup_verdict(&mut run), Verdict::Limited, "{run}");
    run.run_until(80);
    assert_eq!(backup_verdict(&mut run), Verdict::Delivers, "{run}");
    assert!(run.goodput(70..80) > 14.8, "{run}");
}

#[test]
fn one_connection_stays_off_a_smaller_backup() {
    let setup = Setup { stated: [10.0, 4.0], paths: paths(10.0, 4.0), ..Setup::new(60, &[Mix::Greedy(1)]) };
    let run = setup.run(Steering::Tte);
    assert!(
        run.moves(0..60) <= 2 && run.goodput(0..60) >= 0.98 * setup.without_tte().goodput(0..60),
        "{run}"
    );
}

#[test]
fn observing_reports_a_measured_capacity_and_changes_no_packet() {
    let setup = Setup { paths: paths(6.0, 10.0), ..Setup::new(20, &[GREEDY]) };
    let mut run = setup.run(Steering::Observing);
    assert_eq!(run.history, setup.without_tte().history);
    let measured = run.router().link().measured_capacity_bps;
    assert!(measured.is_some_and(|bps| (5_400_000..6_600_000).contains(&bps)), "{measured:?}\n{run}");
}

#[test]
fn a_drain_onto_a_dead_backup_leaves_the_traffic_at_home() {
    let mixes = [Mix::Paced { connections: 24, mbps: 4.0 }, Mix::Requests { mbps: 2.0 }];
    let setup = Setup { paths: paths(10.0, 0.0), ..Setup::new(45, &mixes) };
    let mut run = setup.start(Steering::Tte);
    run.run_until(5);
    run.router().order(Some("eth1"), LinkMode::Draining);
    run.run_until(45);
    assert!(run.history[5..8].iter().any(|it| it.sent[1] > 0.0), "{run}");
    let (failed, requests) = run.failures();
    assert!(failed <= requests / 100, "{failed} of {requests}\n{run}");
    assert!(run.goodput(5..45) >= 0.95 * setup.without_tte().goodput(5..45), "{run}");
}

#[test]
fn a_drain_onto_a_sound_backup_empties_the_link() {
    let mut run = Setup::new(20, &[Mix::Paced { connections: 24, mbps: 6.0 }]).start(Steering::Tte);
    run.run_until(5);
    run.router().order(Some("eth1"), LinkMode::Draining);
    run.run_until(20);
    assert!(run.history[19].sent[0] == 0.0 && run.goodput(5..20) > 5.9, "{run}");
}
