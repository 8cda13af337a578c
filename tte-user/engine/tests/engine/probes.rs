//! What follows from the answers to probes.

use std::net::IpAddr;

use tte_engine::Event;
use tte_engine::api::ProbeState;
use tte_engine::probes::Outcome;

use crate::router::{Router, STATIC, gateway};

fn probing(link: &str, targets: &str) -> String {
    let table = format!("[[link]]\ninterface = '{link}'\n");
    STATIC.replace(&table, &format!("{table}probe = [{targets}]\n"))
}

/// Two seconds of probes, each with the outcome that its target has.
fn probe(router: &mut Router, outcome: impl Fn(IpAddr) -> Outcome) {
    for _ in 0..8 {
        let probes = router.view().probe_requests().into_iter().map(|request| request.probe);
        router.handle(Event::Probes(probes.map(|it| (it.clone(), outcome(it.target))).collect()));
    }
}

#[test]
fn nothing_is_probed_by_default() {
    assert_eq!(Router::new(STATIC).view().probe_requests(), []);
}

#[test]
fn backup_is_out_of_use_while_no_target_answers() {
    let mut router = Router::new(&probing("eth2", "'192.0.2.1', '192.0.2.2', '2001:db8::1'"));
    let hops =
        router.view().probe_requests().into_iter().map(|it| (it.probe.path.interface, it.probe.path.via));
    assert_eq!(hops.collect::<Vec<_>>(), [(2, gateway(2)); 2]);
    let only_one =
        |it| if it == IpAddr::from([192, 0, 2, 2]) { Outcome::Answered } else { Outcome::Unanswered };
    probe(&mut router, only_one);
    router.offer(12, 10);
    assert_eq!(router.diverted_to(), [2].into());

    probe(&mut router, |_| Outcome::Unanswered);
    assert_eq!(router.diverted_to(), [].into());
    assert!(router.says("unusable: probes to 192.0.2.1, 192.0.2.2 get no answer; check"));

    probe(&mut router, only_one);
    router.offer(12, 40);
    assert_eq!(router.diverted_to(), [2].into());
}

#[test]
fn backup_stays_in_use_if_probes_cannot_be_sent() {
    let mut router = Router::new(&probing("eth2", "'192.0.2.1'"));
    probe(&mut router, |_| Outcome::NotSent("grant tte CAP_NET_RAW".into()));
    router.offer(12, 10);
    assert_eq!(router.diverted_to(), [2].into());
    assert!(router.says("eth2: probes cannot be sent, and so check nothing: grant tte CAP_NET_RAW"));
}

#[test]
fn unanswered_probes_of_a_protected_link_warn_and_move_nothing() {
    let mut router = Router::new(&probing("eth1", "'172.16.3.1'"));
    probe(&mut router, |_| Outcome::Unanswered);
    router.offer(1, 10);
    assert_eq!(
        (router.link().evidence.probes, router.diverted_to()),
        (Some(ProbeState::Unanswered), [].into())
    );
    assert!(router.says("eth1: probes to 172.16.3.1 get no answer"));
}

#[test]
fn probes_are_limited_in_number() {
    let backup =
        |n| format!("[[backup]]\nprotects = 'eth1'\ninterface = 'eth2'\nvia = '10.0.2.2'\nlabels = [{n}]\n");
    let targets = "'192.0.2.1', '192.0.2.2', '192.0.2.3', '192.0.2.4'";
    let router = Router::new(&(probing("eth2", targets) + &(100..140).map(backup).collect::<String>()));
    assert_eq!(router.view().probe_requests().len(), 128);
    assert!(router.says("some paths are not probed"));
}
