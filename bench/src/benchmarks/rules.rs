//! What traffic rules add to the cost of a packet, through `BPF_PROG_TEST_RUN`.

use std::cell::RefCell;

use anyhow::{Context, Result};
use ipnet::IpNet;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use tte::dataplane::Dataplane;
use tte_bench::rig::{Generator, Popularity, Router, Table, Transport};
use tte_bench::{Benchmark, Figure, Target, interleave};
use tte_core::config::ConfiguredRule;
use tte_core::rules::standard_order;
use tte_engine::rules::{RuleEntry, RuleId, Timetable};
use tte_lab::Family;

use super::packet::mirrored;

pub const BENCHMARK: Benchmark = Benchmark {
    name: "rules",
    about: "The cost of a packet in XDP with no rules, with 10 and with 1,000",
    needs_root: true,
    run,
};

/// Many short rounds, since one target is a difference of 3%, and each must end before the heartbeat is stale.
const ROUNDS: usize = 101;
const PACKETS: u32 = 1 << 15;
const XDP_DROP: u32 = 1;
const XDP_REDIRECT: u32 = 4;

fn run() -> Result<Vec<Figure>> {
    let Some(full) = Table::full()? else { return Ok(Vec::new()) };
    let table = full.thinned(20_000);
    let router = Router::new(&table)?;
    let mut figures = Vec::new();
    for (family, name) in [(Family::V4, "IPv4"), (Family::V6, "IPv6")] {
        figures.extend(router.namespace.enter(|| measure(&table, family, name))?);
    }
    Ok(figures)
}

fn measure(table: &Table, family: Family, name: &str) -> Result<Vec<Figure>> {
    let of_family = table.0.iter().copied().filter(|prefix| Family::of(prefix.addr()) == family);
    let draw = |count| Table(of_family.clone().choose_multiple(&mut StdRng::seed_from_u64(1), count));
    let (few, many) = (draw(10), draw(1000));
    let traffic = |to: &Table| {
        Generator::new(&to.sequence(family, Popularity::Uniform), Transport::Udp, 0).map(RefCell::new)
    };
    let (anywhere, to_few, to_many) = (traffic(table)?, traffic(&few)?, traffic(&many)?);

    let mut withdrawn = enforcing(&many, hit)?;
    withdrawn.set_rules(&[], &[], &[], &Timetable::default())?;
    let [never, none, passed_few, passed_many, dropped_few, dropped_many] = interleave(
        ROUNDS,
        [
            ("before any rule", &mut cost(mirrored()?, &anywhere, XDP_REDIRECT)),
            ("no rules", &mut cost(withdrawn, &anywhere, XDP_REDIRECT)),
            ("10 rules", &mut cost(enforcing(&few, miss)?, &anywhere, XDP_REDIRECT)),
            ("1,000 rules", &mut cost(enforcing(&many, miss)?, &anywhere, XDP_REDIRECT)),
            ("10 rules", &mut cost(enforcing(&few, hit)?, &to_few, XDP_DROP)),
            ("1,000 rules", &mut cost(enforcing(&many, hit)?, &to_many, XDP_DROP)),
        ],
    )?;
    let figure = |case, subject, baseline| Figure::new(format!("{name}, {case}"), "ns", subject, baseline);
    Ok(vec![
        figure("rules withdrawn", none.clone(), never).target(Target::AtMost(1.03)),
        figure("no rule matches", passed_few.clone(), none),
        figure("no rule matches", passed_many, passed_few).target(Target::AtMost(3.0)),
        figure("a rule discards", dropped_many, dropped_few).target(Target::AtMost(3.0)),
    ])
}

/// Measures nanoseconds a packet.
fn cost(mut dataplane: Dataplane, traffic: &RefCell<Generator>, verdict: u32) -> impl FnMut() -> Result<f64> {
    move || {
        dataplane.beat();
        let program = dataplane.programs().context("not loaded")?.xdp()?.fd()?;
        let rate = traffic.borrow_mut().time(program, verdict, PACKETS);
        let counted = || dataplane.tally().filter(|&(_, packets)| packets != 0).collect::<Vec<_>>();
        Ok(1e9 / rate.with_context(|| format!("tte counted {:?}", counted()))?)
    }
}

/// The kinds of rule that a network under attack has. Each fails the generator's packets, which are short and go
/// from UDP port 1000 to port 9, and most by a single test.
fn miss(index: usize, prefix: IpNet) -> String {
    let port = 2000 + index;
    match index % 5 {
        0 => format!("destination = '{prefix}'\nprotocol = 'udp'\nsource-port = [53, 123, {port}]"),
        1 => format!("destination = '{prefix}'\ndestination-port = '1-{port}'\ntcp-flags = 'syn !ack'"),
        2 => format!("destination = '{prefix}'\nport = '9-{port}'\nlength = '>{}'", 100 + index),
        3 => format!("source = '{prefix}'\nprotocol = 'udp'"),
        _ => format!("protocol = 'udp'\nsource-port = '1000-{port}'\ndestination-port = {port}"),
    }
}

/// It matches the generator's packets to `prefix`.
fn hit(index: usize, prefix: IpNet) -> String {
    format!(
        "destination = '{prefix}'\nprotocol = 'udp'\nport = '9-{}'\nlength = '<{}'",
        20 + index,
        100 + index
    )
}

/// A dataplane with a rule that discards for each of `prefixes`.
fn enforcing(prefixes: &Table, tests: fn(usize, IpNet) -> String) -> Result<Dataplane> {
    let section = |(index, &prefix)| format!("[[rule]]\n{}\ndiscard = true\n", tests(index, prefix));
    let file: String = prefixes.0.iter().enumerate().map(section).collect();
    let mut rules = ConfiguredRule::parse_all(file.as_bytes(), "rules.toml")?;
    rules.sort_by(|a, b| standard_order(&a.timeless, &b.timeless));
    let entries = (0..).zip(&rules).map(|(id, ConfiguredRule { timeless: rule, .. })| RuleEntry {
        id: RuleId(id),
        filter: &rule.filter,
        actions: &rule.actions,
        path: None,
    });
    let (mut dataplane, always) =
        (mirrored()?, Timetable { before: (0..rules.len()).collect(), after: None });
    dataplane.set_rules(&entries.collect::<Vec<_>>(), &[], &[], &always)?;
    Ok(dataplane)
}
