//! Counts a packet for the rules that it matched, and holds it to their limits.

use bytemuck::must_cast;
use tte_ebpf::classifier::{Action, Effect, MAX_ENTRIES};

use super::Work;
use super::kernel::{RULE_STATES, add_shared};
use crate::kernel::repeat;
use crate::maps::{self, once};

/// Limits count time in sixteenths of a nanosecond, since a small packet takes only five at 100 Gbit/s.
const TICKS_PER_NS: u64 = 16;
const TICKS_PER_SECOND: u64 = TICKS_PER_NS * 1_000_000_000;
/// How far traffic may run ahead of its limit: several ticks of the coarse clock, and room for TCP's bursts.
const BURST: u64 = TICKS_PER_SECOND / 10;

/// Whether [`settle`] would drop the packet. It leaves no trace.
#[inline(always)]
pub(super) fn would_drop(work: &mut Work) -> bool {
    work.found = work.effect.has(Effect::DISCARDS).into();
    if work.found == 0 && work.effect.has(Effect::LIMITS) {
        repeat(work, work.hit_count, |work, index| {
            work.found = is_over(work, &action(work, index)?).into();
            (work.found == 0).then_some(())
        });
    }
    work.found != 0
}

/// Returns whether the packet survives. Rules after the one that drops it do not see it.
#[inline(always)]
pub(super) fn settle(work: &mut Work) -> bool {
    work.found = 0;
    repeat(work, work.hit_count, settle_one);
    work.found == 0
}

#[inline(always)]
fn settle_one(work: &mut Work, index: u32) -> Option<()> {
    let action = action(work, index)?;
    let drops = action.effect.has(Effect::DISCARDS) || is_over(work, &action);
    maps::update(&RULE_STATES, action.effect.state + 1 + crate::kernel::cpu(), |state| {
        state.hits += work.count;
        if drops {
            state.dropped += work.count;
        }
    });
    if !drops && action.effect.has(Effect::LIMITS) {
        maps::update(&RULE_STATES, action.effect.state, |state| {
            charge(work, &mut state.due[0], 8 * work.count.bytes, action.bits);
            charge(work, &mut state.due[1], work.count.packets, action.packets);
        });
    }
    work.found = drops.into();
    (!drops).then_some(())
}

#[inline(always)]
fn action(work: &Work, index: u32) -> Option<Action> {
    let (set, at) = (work.set, work.action_at(work.hits[index as usize % MAX_ENTRIES].into()));
    Some(must_cast([set.word(at)?, set.word(at + 1)?, set.word(at + 2)?]))
}

#[inline(always)]
fn is_over(work: &Work, action: &Action) -> bool {
    let is_late = |due| once(due) > work.now * TICKS_PER_NS + BURST;
    action.effect.has(Effect::LIMITS)
        && RULE_STATES.get(action.effect.state).is_some_and(|it| is_late(&it.due[0]) || is_late(&it.due[1]))
}

/// The generic cell rate algorithm. Two CPUs that both find the limit idle may lose one packet's charge.
#[inline(always)]
fn charge(work: &Work, due: &mut u64, amount: u64, per_second: u64) {
    let Some(cost) = (amount * TICKS_PER_SECOND).checked_div(per_second) else { return };
    let now = work.now * TICKS_PER_NS;
    if once(due) < now { *due = now + cost } else { add_shared(due, cost) }
}
