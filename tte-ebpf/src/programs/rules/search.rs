//! From a packet's key to the rules that it matches.

use bytemuck::must_cast;
use tte_ebpf::classifier::{Action, Dimension, Effect, Key, MAX_DIMENSIONS, MAX_ENTRIES, ROW_WORDS, words};

use super::Work;
use super::kernel::forget;
use crate::kernel::repeat;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Row {
    at: u32,
    or_next: u32,
}

impl Work {
    /// Fills `hits` and `effect`. `None` if no rule matches.
    #[inline(always)]
    pub(super) fn search(&mut self, timetable: u32) -> Option<()> {
        let set = self.set;
        self.header = must_cast(set.word(0)?);
        self.active = timetable + if self.now < set.word(timetable)? { 1 } else { 1 + ROW_WORDS };
        self.words = set.word(self.active)?;
        self.rules = 0;
        repeat(self, self.header.dimensions.into(), Self::find_row);
        if self.words == 0 {
            return None;
        }
        (self.rules, self.hit_count, self.effect) = (0, 0, Effect::default());
        repeat(self, MAX_ENTRIES as u32 + ROW_WORDS, |work, _| work.step());
        forget(self);
        (self.hit_count != 0).then_some(())
    }

    /// Narrows `words` by one dimension, and stops when none is left. Meanwhile `rules` holds the summary of a
    /// dimension that has an alternative.
    #[inline(always)]
    fn find_row(&mut self, index: u32) -> Option<()> {
        let set = self.set;
        // Whatever goes wrong, nothing matches.
        let words = core::mem::take(&mut self.words);
        let dimension: Dimension = must_cast(set.word(1 + index)?);
        let key: &[u8; size_of::<Key>()] = bytemuck::must_cast_ref(&self.key);
        let offset = usize::from(dimension.offset);
        let value = bytemuck::pod_read_unaligned::<u32>(key.get(offset..offset + 4)?)
            & ((1 << (dimension.bits & 31)) - 1);
        let at = set.half_word(set.half_word(dimension.directory + (value >> 8))? + (value & 0xff))?;
        self.rows[index as usize % MAX_DIMENSIONS] = Row { at, or_next: dimension.or_next.into() };
        let summary = set.word(at)? | self.rules;
        (self.words, self.rules) =
            if dimension.or_next == 0 { (words & summary, 0) } else { (words, summary) };
        (self.words != 0).then_some(())
    }

    /// Takes the next rule that matches, if the word in hand or the next has one.
    #[inline(always)]
    fn step(&mut self) -> Option<()> {
        if self.rules == 0 {
            self.word = take_lowest(&mut self.words)?;
            self.rules = self.intersect()?;
            forget(self);
        }
        let Some(bit) = take_lowest(&mut self.rules) else { return Some(()) };
        let entry = 64 * self.word + bit;
        let effect: Effect = must_cast(self.set.word(self.action_at(entry))?);
        self.hits[self.hit_count as usize % MAX_ENTRIES] = entry as u16;
        self.hit_count += 1;
        if !self.effect.has(Effect::MARKS) {
            self.effect.dscp = effect.dscp;
        }
        if self.effect.path == 0 {
            self.effect.path = effect.path;
        }
        self.effect.flags |= effect.flags;
        effect.has(Effect::CONTINUES).then_some(())
    }

    #[inline(always)]
    fn intersect(&self) -> Option<u64> {
        let word = 1 + self.word;
        let (mut rules, mut alternative) = (self.set.word(self.active + word)?, 0);
        for (index, row) in self.rows.iter().enumerate() {
            if index >= self.header.dimensions.into() || rules == 0 {
                break;
            }
            // Free of branches, so that the verifier has one path for each dimension to follow.
            let (satisfied, waits) =
                (self.set.word(row.at + word)? | alternative, u64::from(row.or_next).wrapping_neg());
            (rules, alternative) = (rules & (satisfied | waits), satisfied & waits);
        }
        Some(rules)
    }

    #[inline(always)]
    pub(super) fn action_at(&self, entry: u32) -> u32 {
        self.header.actions + entry * words::<Action>()
    }
}

#[inline(always)]
fn take_lowest(bits: &mut u64) -> Option<u32> {
    let lowest = core::num::NonZero::new(*bits)?.trailing_zeros();
    *bits &= *bits - 1;
    Some(lowest)
}
