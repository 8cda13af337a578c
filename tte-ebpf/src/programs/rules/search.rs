//! From a packet's key to the rules that it matches.

use bytemuck::must_cast;
use tte_ebpf::classifier::{Dimension, Effect, Key, MAX_DIMENSIONS, MAX_ENTRIES, ROW_WORDS};

use super::Work;
use super::kernel::forget;
use crate::kernel::repeat;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Row {
    at: u32,
    or_next: u32,
}

/// Fills `hits` and `effect`. `None` if no rule matches.
#[inline(always)]
pub(super) fn search(work: &mut Work, timetable: u32) -> Option<()> {
    let set = work.set;
    work.header = must_cast(set.word(0)?);
    work.active = timetable + if work.now < set.word(timetable)? { 1 } else { 1 + ROW_WORDS };
    work.words = set.word(work.active)?;
    work.rules = 0;
    repeat(work, work.header.dimensions.into(), find_row);
    if work.words == 0 {
        return None;
    }
    (work.rules, work.hit_count, work.effect) = (0, 0, Effect::default());
    repeat(work, MAX_ENTRIES as u32 + ROW_WORDS, |work, _| step(work));
    forget(work);
    (work.hit_count != 0).then_some(())
}

/// Narrows `words` by one dimension, and stops when none is left. Meanwhile `rules` holds the summary of a
/// dimension that has an alternative.
#[inline(always)]
fn find_row(work: &mut Work, index: u32) -> Option<()> {
    let set = work.set;
    // Whatever goes wrong, nothing matches.
    let words = core::mem::take(&mut work.words);
    let dimension: Dimension = must_cast(set.word(1 + index)?);
    let key: &[u8; size_of::<Key>()] = bytemuck::must_cast_ref(&work.key);
    let offset = usize::from(dimension.offset);
    let value = bytemuck::pod_read_unaligned::<u32>(key.get(offset..offset + 4)?)
        & ((1 << (dimension.bits & 31)) - 1);
    let at = set.half_word(set.half_word(dimension.directory + (value >> 8))? + (value & 0xff))?;
    work.rows[index as usize % MAX_DIMENSIONS] = Row { at, or_next: dimension.or_next.into() };
    let summary = set.word(at)? | work.rules;
    (work.words, work.rules) = if dimension.or_next == 0 { (words & summary, 0) } else { (words, summary) };
    (work.words != 0).then_some(())
}

/// Takes the next rule that matches, if the word in hand or the next has one.
#[inline(always)]
fn step(work: &mut Work) -> Option<()> {
    if work.rules == 0 {
        work.word = take_lowest(&mut work.words)?;
        work.rules = intersect(work)?;
        forget(work);
    }
    let Some(bit) = take_lowest(&mut work.rules) else { return Some(()) };
    let entry = 64 * work.word + bit;
    let effect: Effect = must_cast(work.set.word(work.action_at(entry))?);
    work.hits[work.hit_count as usize % MAX_ENTRIES] = entry as u16;
    work.hit_count += 1;
    if !work.effect.has(Effect::MARKS) {
        work.effect.dscp = effect.dscp;
    }
    if work.effect.path == 0 {
        work.effect.path = effect.path;
    }
    work.effect.flags |= effect.flags;
    effect.has(Effect::CONTINUES).then_some(())
}

#[inline(always)]
fn intersect(work: &Work) -> Option<u64> {
    let word = 1 + work.word;
    let (mut rules, mut alternative) = (work.set.word(work.active + word)?, 0);
    for (index, row) in work.rows.iter().enumerate() {
        if index >= work.header.dimensions.into() || rules == 0 {
            break;
        }
        // Free of branches, so that the verifier has one path for each dimension to follow.
        let (satisfied, waits) =
            (work.set.word(row.at + word)? | alternative, u64::from(row.or_next).wrapping_neg());
        (rules, alternative) = (rules & (satisfied | waits), satisfied & waits);
    }
    Some(rules)
}

#[inline(always)]
fn take_lowest(bits: &mut u64) -> Option<u32> {
    let lowest = core::num::NonZero::new(*bits)?.trailing_zeros();
    *bits &= *bits - 1;
    Some(lowest)
}
