//! Whatever has happened, the tables are those of a fresh start on the final state.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_core::control::LinkMode;
use tte_core::units::Rate;
use tte_engine::paths::Subject;
use tte_engine::sources::{Announcement, Update};
use tte_engine::system::KernelState;
use tte_engine::{Event, report};

use crate::router::{LEARNT, Router, STATIC, announce, gateway, kernel, prefix, table};

const PREFIXES: u32 = 12;

/// What the source offers: the interface of each path, and the places of each prefix's paths.
type Offer = (Vec<u32>, BTreeMap<u32, Vec<u32>>);

#[test]
fn any_sequence_of_events_leaves_the_tables_of_a_fresh_start() {
    let mut diverting = 0;
    for seed in 0..50 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let (mut router, mut offer) = (Router::new(STATIC), None);
        for step in 0..60 {
            happen(&mut router, &mut offer, rng);
            assert_eq!(
                describe(&router),
                describe(&restarted(&router, offer.as_ref())),
                "seed {seed}, step {step}"
            );
            for (&flow, split) in &router.tables.splits {
                assert!(
                    split.legs().all(|(path, _)| router.backups_of(flow).contains(&path)),
                    "seed {seed}, step {step}"
                );
            }
            diverting += usize::from(!router.tables.splits.is_empty());
        }
    }
    assert!(diverting > 250, "traffic was diverted in only {diverting} steps");
}

fn happen(router: &mut Router, offer: &mut Option<Offer>, rng: &mut impl Rng) {
    let is_learnt = router.view().config.uses(tte_core::config::SourceKind::Igp);
    let places = |paths: &[u32], rng: &mut dyn rand::RngCore| {
        (0..paths.len() as u32).filter(|_| rng.random_bool(0.7)).collect::<Vec<_>>()
    };
    match rng.random_range(0..10) {
        0 => {
            router.configure(&random_config(rng));
            offer.take_if(|_| !router.view().config.uses(tte_core::config::SourceKind::Igp));
        }
        1 => router.handle(Event::Kernel(Arc::new(random_kernel(rng)))),
        2 => router.route(
            prefix(rng.random_range(0..PREFIXES)),
            *[None, Some(1), Some(1), Some(2), Some(4)].choose(rng).unwrap(),
        ),
        3 => {
            let link = *[None, Some("eth1"), Some("eth2"), Some("eth4")].choose(rng).unwrap();
            router.order(
                link,
                *[LinkMode::Running, LinkMode::Running, LinkMode::Paused, LinkMode::Draining]
                    .choose(rng)
                    .unwrap(),
            );
        }
        4 if is_learnt => {
            let mut paths: Vec<u32> = [2, 3].into_iter().filter(|_| rng.random_bool(0.8)).collect();
            paths.shuffle(rng);
            let mut listed: BTreeMap<_, _> = (0..PREFIXES).map(|it| (it, places(&paths, rng))).collect();
            listed.retain(|_, _| rng.random_bool(0.8));
            *offer = rng.random_bool(0.8).then_some((paths, listed));
            router.update(replacement(offer.as_ref()), 0);
        }
        5 if let Some((paths, listed)) = offer => {
            let number = rng.random_range(0..PREFIXES);
            listed.remove(&number);
            listed.extend(rng.random_bool(0.7).then(|| (number, places(paths, rng))));
            let withdrawal = Announcement { group: None, prefixes: vec![prefix(number)] };
            router.update(
                Update::Delta(vec![listed.get(&number).map_or(withdrawal, |it| announce(it, [number]))]),
                0,
            );
        }
        6 => router.wait(Duration::from_secs(rng.random_range(1..100))),
        _ => router.offer(rng.random_range(0..25), 4),
    }
}

fn random_config(rng: &mut impl Rng) -> String {
    let mut config = (*[STATIC, LEARNT].choose(rng).unwrap()).to_owned();
    for section in [
        "prefixes = ['172.16.0.0/21']\n",
        "[[link]]\ninterface = 'eth4'\ncapacity = '50M'\n",
        "[[backup]]\nname = 'fourth'\nprotects = 'eth1'\ninterface = 'eth4'\nvia = '10.0.4.2'\n",
        "[[backup]]\nprotects = 'eth2'\ninterface = 'eth3'\nvia = '10.0.3.2'\nlabels = [16]\n",
        "[[rule]]\nname = 'one'\ndestination = '192.0.2.0/24'\nredirect = '172.16.1.1'\n",
    ] {
        config.extend(rng.random_bool(0.4).then_some(section));
    }
    config
}

fn random_kernel(rng: &mut impl Rng) -> KernelState {
    let (mut kernel, index) = (kernel(), rng.random_range(1..=4));
    let port = kernel.interfaces.get_mut(&index).unwrap();
    match rng.random_range(0..6) {
        0 => port.carrier = false,
        1 => port.mtu = 1300,
        2 => port.speed = Some(Rate::from_mbps(40)),
        3 => drop(kernel.neighbours.remove(&(index, gateway(index)))),
        4 => drop(kernel.interfaces.remove(&index)),
        _ => {}
    }
    kernel
}

fn replacement(offer: Option<&Offer>) -> Update {
    let Some((paths, listed)) = offer else { return Update::Down("it is down".into()) };
    Update::Replace(table(paths), listed.iter().map(|(&number, places)| announce(places, [number])).collect())
}

fn restarted(old: &Router, offer: Option<&Offer>) -> Router {
    let (mut new, view) =
        (Router { routes: old.routes.clone(), now: old.now, ..Router::empty() }, old.view());
    new.handle(Event::Kernel(Arc::clone(view.kernel)));
    new.handle(Event::Configured(Arc::clone(view.config)));
    view.orders.iter().for_each(|(link, mode)| new.order(link, mode));
    new.update(replacement(offer), 0);
    new
}

/// All that does not depend on the traffic, without identifiers.
fn describe(router: &Router) -> Vec<String> {
    let (tables, view) = (&router.tables, router.view());
    let path = |id| (&tables.names[&Subject::Path(id)], tables.paths.get(&id));
    let usable = |set: Option<_>| {
        set.into_iter()
            .flat_map(|set| router.engine.controller().usable_paths(set))
            .map(path)
            .collect::<Vec<_>>()
    };
    let flows = tables.flows.iter().map(|(&flow, &set)| {
        (flow, router.backups_of(flow).into_iter().map(path).collect::<Vec<_>>(), usable(set))
    });
    let roles =
        tables.wiring.roles.iter().map(|(index, it)| (index, it.meter != 0, it.xdp_ingress, it.xdp_egress));
    let links = view.plan.links.iter().map(|link| (&link.interface, view.decided(link).map(|it| it.mode)));
    let capacities = report::link_statuses(&view).into_iter().map(|it| (it.interface, it.capacity_bps));
    let rules = tables
        .rules
        .entries()
        .into_iter()
        .map(|it| (it.filter.to_string(), it.path.map(|id| tables.paths.get(&id))));
    let mut paths: Vec<_> = tables.paths.values().collect();
    paths.sort();
    [
        lines(flows),
        lines(roles),
        lines(links),
        lines(capacities),
        lines(rules),
        lines(paths),
        lines(&tables.limits),
    ]
    .concat()
}

fn lines(all: impl IntoIterator<Item: Debug>) -> Vec<String> {
    all.into_iter().map(|it| format!("{it:?}")).collect()
}
