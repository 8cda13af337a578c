//! The least overload of one router, if each flow could be divided at will among its link and its backups.
//!
//! That is a maximum flow from groups of flows to ports. A path counts only on its first port, so where paths
//! cross several of the router's ports the result is a lower bound. The rules come first, as they do for tte.

use std::collections::{BTreeMap, VecDeque};

use tte_core::control::Policy;
use tte_engine::Engine;

use super::layout::{Flow, Layout};
use super::rules::{Enforcer, RuleSet, Ruled};
use super::trace::{Step, Trace};
use crate::input::Progress;
use crate::{Error, Result};

/// In bit/s. Less is rounding.
const NEGLIGIBLE: f64 = 1e-3;

pub fn overload_bytes(trace: &dyn Trace, rules: &RuleSet, progress: &Progress) -> Result<f64> {
    let (mut layout, mut enforcer, mut bits) = (Layout::default(), Enforcer::new(rules), 0.0);
    trace.play(progress, &mut |step| {
        match step {
            Step::Router(router) => {
                let started = router
                    .start(&mut Engine::new(0, true), None, None, &mut |action| drop(layout.follow(action)));
                started.map_err(|error| Error::new("the configuration", error))?;
            }
            Step::Name(subject, name) => drop(layout.names.insert(subject, name.into())),
            Step::Input(input) => layout.learn(input),
            Step::Traffic(mut traffic) => {
                while let Some(part) = enforcer.next(&layout, &mut traffic) {
                    bits += least_overload(&layout, &part) * (part.span.end - part.span.start).as_secs_f64();
                }
            }
        }
        Ok(())
    })?;
    Ok(bits / 8.0)
}

fn least_overload(layout: &Layout, traffic: &Ruled<'_>) -> f64 {
    let capacity = |port: &super::layout::Port| match port.capacity.as_f64() {
        known if port.local && known > 0.0 => known,
        _ => f64::INFINITY,
    };
    let loads = &traffic.offer.ports;
    let mut rooms: Vec<_> =
        layout.ports.iter().zip(loads).map(|(port, load)| capacity(port) - load).collect();
    if rooms.iter().all(|&room| room >= 0.0) {
        return 0.0;
    }
    let mut groups = BTreeMap::<Vec<usize>, f64>::new();
    for demand in traffic.demands.iter() {
        if let Some(ports) = layout.flows.get(&demand.flow).and_then(|flow| choices(layout, flow)) {
            rooms[ports[0]] += demand.bps;
            *groups.entry(ports).or_default() += demand.bps;
        }
    }
    let immovable: f64 = rooms.iter().map(|room| (-room).max(0.0)).sum();
    let mut placement = Placement {
        rooms,
        placed: groups.keys().map(|ports| ports.iter().map(|&port| (port, 0.0)).collect()).collect(),
    };
    immovable + groups.values().enumerate().map(|(group, &bps)| placement.place(group, bps)).sum::<f64>()
}

/// The ports that a flow may leave by, its own first, if it may move.
fn choices(layout: &Layout, flow: &Flow) -> Option<Vec<usize>> {
    let link =
        layout.links.get(&flow.link).filter(|link| link.settings.policy(&flow.key) == Policy::Allowed)?;
    let paths =
        layout.sets.get(&flow.backups?)?.backups.iter().filter_map(|backup| layout.paths.get(&backup.path));
    let exits = paths.filter(|path| path.usable).filter_map(|path| path.ports.first());
    Some([link.port.index()].into_iter().chain(exits.map(|exit| exit.port.index())).collect())
}

struct Placement {
    /// By port.
    rooms: Vec<f64>,
    /// By group: what it has on each port that it may use.
    placed: Vec<BTreeMap<usize, f64>>,
}

/// A group puts traffic on a port, and takes as much off another unless it is the one being placed.
#[derive(Clone, Copy)]
struct Hop {
    group: usize,
    from: Option<usize>,
    to: usize,
}

impl Placement {
    /// Places as much of a group as fits, and returns the rest.
    fn place(&mut self, group: usize, mut bps: f64) -> f64 {
        while let Some(chain) = self.shortest_chain(group).filter(|_| bps > NEGLIGIBLE) {
            let freed = chain.iter().filter_map(|hop| Some(self.placed[hop.group][&hop.from?]));
            let amount = freed.fold(bps.min(self.rooms[chain[0].to]), f64::min);
            for &Hop { group, from, to } in &chain {
                let placed = &mut self.placed[group];
                *placed.entry(to).or_default() += amount;
                from.inspect(|&from| *placed.entry(from).or_default() -= amount);
            }
            self.rooms[chain[0].to] -= amount;
            bps -= amount;
        }
        if bps > NEGLIGIBLE { bps } else { 0.0 }
    }

    /// The fewest hops by which `group` gets room, last hop first.
    fn shortest_chain(&self, group: usize) -> Option<Vec<Hop>> {
        let mut reached: Vec<Option<Hop>> = vec![None; self.rooms.len()];
        let mut queue = VecDeque::from([(group, None)]);
        while let Some((group, from)) = queue.pop_front() {
            for &to in self.placed[group].keys() {
                if reached[to].is_some() {
                    continue;
                }
                reached[to] = Some(Hop { group, from, to });
                if self.rooms[to] > NEGLIGIBLE {
                    return Some(std::iter::successors(reached[to], |hop| reached[hop.from?]).collect());
                }
                let is_tenant =
                    |&other: &usize| self.placed[other].get(&to).is_some_and(|&bps| bps > NEGLIGIBLE);
                queue.extend((0..self.placed.len()).filter(is_tenant).map(|other| (other, Some(to))));
            }
        }
        None
    }
}
