//! Choosing the flows for each reason to move.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::mover::{Draft, Mover};
use super::traffic::{Survey, Traffic};
use crate::control::select::{self, Candidate};
use crate::control::split::Place;
use crate::control::{Action, Obstacle, Split, Strategy};
use crate::units::{BackupSetId, FlowId, PathId, Rate};

/// A target change is met when fewer bits a second than this are left.
const MET: f64 = 1.0;
/// How full a backup is left when a drain has overloaded it, so that noise does not at once do so again.
const SPILL_TO: f64 = 0.95;

/// The backups of one set that are worth moving to.
struct Opening {
    paths: Vec<PathId>,
    places: Vec<Place>,
    /// In `ecmp`, what an activated flow becomes.
    equal: Option<Split>,
}

fn candidates(survey: &Survey, size: impl Fn(&Traffic) -> Option<f64>) -> Vec<Candidate> {
    let mut candidates = Vec::with_capacity(survey.flows.len());
    candidates.extend((0..).zip(&survey.flows).filter_map(|(index, traffic)| {
        let size = size(traffic).filter(|size| *size > 0.0)?;
        Some(Candidate { size: Rate::from_f64(size), flow: traffic.flow, index })
    }));
    candidates
}

pub(super) fn activate(mover: &mut Mover) -> Option<Obstacle> {
    let routes = mover.loads.routes;
    let sets = mover.link.sets.keys().copied().filter(|&set| routes.usable(set).next().is_some());
    let sets: Vec<_> = sets.collect();
    let mut open: BTreeMap<_, _> = sets.iter().filter_map(|&set| Some((set, opening(mover, set)?))).collect();
    // After `NoRoom`, spare capacity must last for several samples, since noise can fake it in any one.
    let lasting = mover.link.streaks.room.count(!open.is_empty(), mover.link.settings.high_samples);
    if open.is_empty() || (mover.link.obstacle == Some(Obstacle::NoRoom) && !lasting) {
        return Some(if sets.is_empty() { Obstacle::NoBackup } else { Obstacle::NoRoom });
    }
    let all_open = open.len() == sets.len();

    let survey = mover.survey();
    let candidates = candidates(&survey, |traffic| match &open.get(&traffic.set)?.equal {
        None => Some(traffic.home),
        Some(equal) if mover.link.active.split(traffic.flow).is_home() => {
            Some(traffic.home * equal.diverted_share().as_f64())
        }
        Some(_) => None,
    });
    if candidates.is_empty() {
        return Some(if all_open { Obstacle::NoCandidates } else { Obstacle::NoRoom });
    }

    let mut offered = false;
    let paths: BTreeSet<_> = open.values().flat_map(|opening| &opening.paths).collect();
    let step: f64 = paths.into_iter().map(|&path| mover.loads.allowance.next_step(path)).sum();
    // A strategy that moves no elephants would find nothing small enough for a trial.
    let step = if mover.link.settings.strategy == Strategy::MaxFitElephants { step } else { f64::INFINITY };
    let change = step.min(mover.loads.own().load() - mover.link.limits.relieved);
    offer_candidates(mover, Action::Activate, &survey, candidates, change, |mover, draft, wanted| {
        offered = true;
        let set = draft.traffic.set;
        match open.get(&set) {
            None => return ControlFlow::Continue(()),
            Some(Opening { paths, equal: Some(equal), .. }) => mover.spread(draft, paths, equal),
            Some(Opening { places, .. }) => mover.shift(draft, None, places, wanted),
        }
        // A flow that moved only in part may have filled the backups. Later flows would move in tiny parts.
        let stopped_short = draft.moved == 0.0 || (!mover.is_ecmp() && draft.split.buckets_in(None) > 0);
        if stopped_short && opening_paths(mover, set).is_empty() {
            open.remove(&set);
        }
        if open.is_empty() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    Some(if offered { Obstacle::NoRoom } else { Obstacle::OnlyElephants })
}

fn opening_paths(mover: &mut Mover, set: BackupSetId) -> Vec<PathId> {
    let (routes, headroom) = (mover.loads.routes, mover.link.settings.headroom);
    routes.usable(set).filter(|&path| !headroom || mover.loads.is_cheaper(set, None, Some(path))).collect()
}

fn opening(mover: &mut Mover, set: BackupSetId) -> Option<Opening> {
    let mut paths = Some(opening_paths(mover, set)).filter(|paths| !paths.is_empty())?;
    let is_proving_itself =
        |&path: &PathId| mover.loads.allowance.next_step(path).is_finite() && !mover.loads.is_hot(set, path);
    if let Some(first) = paths.iter().position(is_proving_itself).filter(|_| mover.link.settings.in_order) {
        paths.truncate(first + 1);
    }
    let equal = mover.is_ecmp().then(|| Split::equal(&paths));
    Some(Opening { places: paths.iter().copied().map(Some).collect(), paths, equal })
}

/// Brings flows home until the link is at its target.
pub(super) fn release(mover: &mut Mover) -> Option<Obstacle> {
    let survey = mover.survey();
    let load = mover.loads.own().load();
    let largest = if mover.is_ecmp() { mover.link.limits.ceiling - load } else { f64::INFINITY };
    let candidates = candidates(&survey, |traffic| Some(traffic.diverted).filter(|size| *size <= largest));
    let change = mover.link.limits.target - load;
    offer_candidates(mover, Action::Release, &survey, candidates, change, |mover, draft, wanted| {
        mover.bring_home(draft, wanted);
        ControlFlow::Continue(())
    });
    None
}

/// Brings every flow home, idle ones too, unless the rest of its primary path has no room.
pub(super) fn release_all(mover: &mut Mover) -> Option<Obstacle> {
    let survey = mover.survey();
    let busy = survey.flows.iter().filter(|traffic| traffic.diverted > 0.0);
    let busy: BTreeMap<_, _> = busy.map(|traffic| (traffic.flow, *traffic)).collect();
    for (flow, set) in mover.link.active.sorted() {
        let mut draft =
            mover.draft(Action::Release, &survey, busy.get(&flow).copied().unwrap_or(idle(flow, set)));
        mover.bring_home(&mut draft, f64::INFINITY);
        mover.settle(&draft);
    }
    None
}

/// Offers the strategy's choice to `take`, with the rate still wanted, until `change` is met or it breaks.
fn offer_candidates(
    mover: &mut Mover,
    action: Action,
    survey: &Survey,
    candidates: Vec<Candidate>,
    change: f64,
    mut take: impl FnMut(&mut Mover, &mut Draft, f64) -> ControlFlow<()>,
) {
    if change < MET {
        return;
    }
    // Attempts that move nothing must leave no trace, or skipping them would change later choices.
    let mut rng = ChaCha8Rng::seed_from_u64(mover.seed);
    rng.set_stream(mover.link.decisions << 16 | u64::from(mover.link.id.0));
    let (strategy, mut wanted) = (mover.link.settings.strategy, change);
    let _ = select::offer(strategy, candidates, Rate::from_f64(change), &mut rng, &mut |candidate| {
        let mut draft = mover.draft(action, survey, survey.flows[candidate.index as usize]);
        let flow = take(mover, &mut draft, wanted);
        mover.settle(&draft);
        wanted -= draft.moved;
        if wanted < MET || draft.sufficed {
            ControlFlow::Break(())
        } else {
            flow.map_continue(|()| draft.moved > 0.0)
        }
    });
}

/// The backups in use that are above `high` or their commit, and dearer than another place, each with those places.
pub(super) fn hot_backups(mover: &mut Mover) -> impl Iterator<Item = ((BackupSetId, PathId), Vec<Place>)> {
    let only_home = mover.is_ecmp() || mover.link.activation.held_until(mover.now).is_some();
    let loads = &mut mover.loads;
    mover.link.active.uses().filter_map(move |(set, path)| {
        if !loads.is_hot(set, path) && !loads.is_over_commit(set, path) {
            return None;
        }
        let others = loads.routes.usable(set).filter(|&other| other != path && !only_home).map(Some);
        let places = [None].into_iter().chain(others);
        let cooler: Vec<_> = places.filter(|&to| loads.is_cheaper(set, Some(path), to)).collect();
        (!cooler.is_empty()).then_some(((set, path), cooler))
    })
}

/// Takes traffic off hot backups, the largest flows first whatever the strategy: an elephant must not stay.
pub(super) fn withdraw(mover: &mut Mover) -> Option<Obstacle> {
    let mut hot: BTreeMap<_, _> = hot_backups(mover).collect();
    let survey = mover.survey();
    let diverted = candidates(&survey, |traffic| Some(traffic.diverted));
    let _ = select::largest_first(diverted, &mut |candidate| {
        let mut draft = mover.draft(Action::Withdraw, &survey, survey.flows[candidate.index as usize]);
        let set = draft.traffic.set;
        for (path, _) in draft.split.clone().legs() {
            let Some(cooler) = hot.get(&(set, path)) else { continue };
            mover.shift(&mut draft, Some(path), cooler, f64::INFINITY);
            let stopped_short = draft.split.buckets_in(Some(path)) > 0;
            if stopped_short && !cooler.iter().any(|&to| mover.loads.is_cheaper(set, Some(path), to)) {
                hot.remove(&(set, path));
            }
            // What has just arrived on another backup is not in that one's measured rate.
            if draft.moved > 0.0 {
                break;
            }
        }
        mover.settle(&draft);
        if hot.is_empty() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    None
}

/// Brings home, from the largest flows, what the backups of a draining link cannot carry.
pub(super) fn spill(mover: &mut Mover) -> Option<Obstacle> {
    let survey = mover.survey();
    let diverted = candidates(&survey, |traffic| Some(traffic.diverted));
    let _ = select::largest_first(diverted, &mut |candidate| {
        let mut draft = mover.draft(Action::Withdraw, &survey, survey.flows[candidate.index as usize]);
        for (path, _) in draft.split.clone().legs() {
            let excess = mover.loads.excess(draft.traffic.set, path, SPILL_TO);
            if excess >= MET {
                mover.shift(&mut draft, Some(path), &[None], excess);
            }
        }
        mover.settle(&draft);
        ControlFlow::Continue(())
    });
    None
}

/// Moves every flow that may move, as far as its backups have capacity.
pub(super) fn drain(mover: &mut Mover) -> Option<Obstacle> {
    let mut survey = mover.survey();
    survey.flows.retain(|traffic| traffic.home > 0.0);
    survey.flows.sort_unstable_by(|a, b| b.home.total_cmp(&a.home).then(a.flow.cmp(&b.flow)));
    let mut flows = survey.flows.clone();
    let (table, link) = (mover.measured.flows, mover.link.id);
    let unseen: Vec<FlowId> = match mover.link.undrained.replace(BTreeSet::new()) {
        Some(changed) => changed.into_iter().collect(),
        None => table.on_link(link).map(|(flow, _)| flow).collect(),
    };
    if !unseen.is_empty() {
        let busy: rustc_hash::FxHashSet<_> = flows.iter().map(|traffic| traffic.flow).collect();
        let idle = |flow| Some(idle(flow, table.get(flow).filter(|known| known.link == link)?.movable()?));
        flows.extend(unseen.into_iter().filter(|flow| !busy.contains(flow)).filter_map(idle));
    }

    // A backup that was filled is not topped up, or each sample that reads low would add to it.
    let filled = mover.link.obstacle == Some(Obstacle::NoRoom) && mover.link.settings.headroom;
    let (mut obstacle, mut places) = (None, Vec::new());
    for traffic in flows {
        places.clear();
        places.extend(mover.loads.routes.usable(traffic.set).map(Some));
        let lack = if places.is_empty() { Obstacle::NoBackup } else { Obstacle::NoRoom };
        places.retain(|place| !(filled && place.is_some_and(|path| mover.loads.is_hot(traffic.set, path))));
        let mut draft = mover.draft(Action::Drain, &survey, traffic);
        mover.shift(&mut draft, None, &places, f64::INFINITY);
        mover.settle(&draft);
        if traffic.home > 0.0 && draft.split.buckets_in(None) > 0 {
            obstacle.get_or_insert(lack);
        }
    }
    let means = mover.link.window.means;
    let stranded = mover.link.sets.is_empty() && means.offered > means.diverted;
    obstacle.or(stranded.then_some(Obstacle::NoBackup))
}

fn idle(flow: FlowId, set: BackupSetId) -> Traffic {
    Traffic { flow, set, home: 0.0, diverted: 0.0 }
}
