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

impl Work {
    /// Whether [`Work::settle`] would drop the packet. It leaves no trace.
    #[inline(always)]
    pub(super) fn is_doomed(&mut self) -> bool {
        self.found = self.effect.has(Effect::DISCARDS).into();
        if self.found == 0 && self.effect.has(Effect::LIMITS) {
            repeat(self, self.hit_count, |work, index| {
                work.found = work.is_over(&work.action(index)?).into();
                (work.found == 0).then_some(())
            });
        }
        self.found != 0
    }

    /// Returns whether the packet survives. Rules after the one that drops it do not see it.
    #[inline(always)]
    pub(super) fn settle(&mut self) -> bool {
        self.found = 0;
        repeat(self, self.hit_count, Self::settle_one);
        self.found == 0
    }

    #[inline(always)]
    fn settle_one(&mut self, index: u32) -> Option<()> {
        let action = self.action(index)?;
        let drops = action.effect.has(Effect::DISCARDS) || self.is_over(&action);
        maps::update(&RULE_STATES, action.effect.state + 1 + crate::kernel::cpu(), |state| {
            state.hits += self.count;
            if drops {
                state.dropped += self.count;
            }
        });
        if !drops && action.effect.has(Effect::LIMITS) {
            maps::update(&RULE_STATES, action.effect.state, |state| {
                self.charge(&mut state.due[0], 8 * self.count.bytes, action.bits);
                self.charge(&mut state.due[1], self.count.packets, action.packets);
            });
        }
        self.found = drops.into();
        (!drops).then_some(())
    }

    #[inline(always)]
    fn action(&self, index: u32) -> Option<Action> {
        let (set, at) = (self.set, self.action_at(self.hits[index as usize % MAX_ENTRIES].into()));
        Some(must_cast([set.word(at)?, set.word(at + 1)?, set.word(at + 2)?]))
    }

    #[inline(always)]
    fn is_over(&self, action: &Action) -> bool {
        let is_late = |due| once(due) > self.now * TICKS_PER_NS + BURST;
        action.effect.has(Effect::LIMITS)
            && RULE_STATES
                .get(action.effect.state)
                .is_some_and(|it| is_late(&it.due[0]) || is_late(&it.due[1]))
    }

    /// The generic cell rate algorithm. Two CPUs that both find the limit idle may lose one packet's charge.
    #[inline(always)]
    fn charge(&self, due: &mut u64, amount: u64, per_second: u64) {
        let Some(cost) = (amount * TICKS_PER_SECOND).checked_div(per_second) else { return };
        let now = self.now * TICKS_PER_NS;
        if once(due) < now { *due = now + cost } else { add_shared(due, cost) }
    }
}
