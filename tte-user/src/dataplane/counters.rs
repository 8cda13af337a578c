//! Reads what the programs have counted, straight from mapped memory.

use std::mem::offset_of;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use aya::Ebpf;
use bytemuck::Pod;
use tte_core::units::{FlowId, PathId};
use tte_ebpf::{ByBucket, ByReason, Count, CpuCounters, FlowCount, Geometry, Held, Reason};
use tte_engine::Wiring;
use tte_engine::sample::{FlowReading, Reading};

use super::backlog;
use super::mapped::{Mapped, WORD};
use super::plans::Plans;
use super::tables::{Tables, map_array};

/// Flow counters get a shard for each CPU as long as they fit in this, and share shards beyond.
const FLOW_COUNTER_BYTES: usize = 192 << 20;

/// Flows that are summed at a time: two cache lines, so that memory delivers from all shards at once.
const SCAN_BLOCK: usize = 16;

/// The shape of the counters on a machine with `cpus` possible CPUs.
pub fn geometry(cpus: u32, slots: u32) -> Geometry {
    // Whole cache lines, so that two CPUs never write to the same one.
    let slots = slots.next_multiple_of(SCAN_BLOCK as u32);
    let affordable = FLOW_COUNTER_BYTES / (2 * size_of::<FlowCount>() * slots as usize);
    let shards = cpus.min(affordable.max(2) as u32);
    Geometry { slots, shards, shared: (shards < cpus).into() }
}

pub fn maps(cpus: u32, geometry: &Geometry) -> [(&'static str, u32); 4] {
    let flows = geometry.slots * geometry.shards;
    [
        ("FLOW_OFFERED", flows),
        ("FLOW_DIVERTED", flows),
        ("FLOW_UNMOVABLE", geometry.slots),
        ("CPU_COUNTERS", cpus),
    ]
}

/// Words that only ever grow, and wrap, with a copy for each CPU or group of CPUs.
#[derive(Default)]
struct Sharded {
    memory: Option<Mapped<u64>>,
    /// The sum of each word when it was last taken.
    taken: Vec<u64>,
}

impl Sharded {
    fn shards(&self) -> impl Iterator<Item = &[AtomicU64]> {
        self.memory.iter().flat_map(|memory| memory.words().chunks_exact(self.taken.len()))
    }

    /// What word `index` has gained since it was last taken.
    fn pending(&self, index: usize) -> u64 {
        let sum =
            self.shards().fold(0u64, |sum, shard| sum.wrapping_add(shard[index].load(Ordering::Relaxed)));
        sum.wrapping_sub(self.taken[index])
    }

    /// Adds to word `index` without writing to the programs' memory.
    fn credit(&mut self, index: usize, amount: u64) {
        if let Some(taken) = self.taken.get_mut(index) {
            *taken = taken.wrapping_sub(amount);
        }
    }

    /// What entry `index` of the array of `T` at byte `offset` has gained since it was last taken.
    fn take<T: Pod>(&mut self, offset: usize, index: u32) -> T {
        let mut gain = T::zeroed();
        let words: &mut [u64] = bytemuck::cast_slice_mut(std::slice::from_mut(&mut gain));
        for (at, word) in (offset / WORD + index as usize * words.len()..).zip(words) {
            *word = self.pending(at);
            self.taken[at] = self.taken[at].wrapping_add(*word);
        }
        gain
    }

    /// Takes the blocks that hold the first `len` words, and tells `found` of those that changed.
    fn scan(&mut self, len: usize, mut found: impl FnMut(usize, Count)) {
        let shards: Vec<&[[AtomicU64; SCAN_BLOCK]]> = (self.memory.iter())
            .flat_map(|memory| memory.words().chunks_exact(self.taken.len()))
            .map(|shard| shard.as_chunks().0)
            .collect();
        let blocks = self.taken.as_chunks_mut::<SCAN_BLOCK>().0.iter_mut().take(len.div_ceil(SCAN_BLOCK));
        for (block, taken) in blocks.enumerate() {
            let mut sums = [0u64; SCAN_BLOCK];
            for shard in &shards {
                for (sum, word) in sums.iter_mut().zip(&shard[block]) {
                    *sum = sum.wrapping_add(word.load(Ordering::Relaxed));
                }
            }
            // A branch for each word would often be mispredicted.
            let mut changed =
                (0..SCAN_BLOCK).fold(0, |bits, at| bits | u32::from(sums[at] != taken[at]) << at);
            while changed != 0 {
                let at = changed.trailing_zeros() as usize;
                changed &= changed - 1;
                let before = std::mem::replace(&mut taken[at], sums[at]);
                found(block * SCAN_BLOCK + at, FlowCount(sums[at]).since(FlowCount(before)));
            }
        }
    }

    /// Takes over what `old` has counted and not yet given out.
    fn continue_from(&mut self, old: &Self) {
        for (index, taken) in self.taken.iter_mut().enumerate().take(old.taken.len()) {
            *taken = old.pending(index).wrapping_neg();
        }
    }
}

/// Empty until the programs are loaded.
#[derive(Default)]
pub struct Counters {
    offered: Sharded,
    diverted: Sharded,
    /// All CPUs share it, since most routers never add to it.
    unmovable: Sharded,
    /// All but the first words and the backlog are sums.
    per_cpu: Sharded,
    /// By slot: whether it has had a plan since it was last read.
    watched: Vec<bool>,
    was_limited: bool,
}

impl Counters {
    pub fn of_object(object: &Ebpf, cpus: u32, geometry: &Geometry) -> Result<Self> {
        let [offered, diverted, unmovable, per_cpu] = maps(cpus, geometry);
        let sharded = |(name, entries): (&str, u32), entry_bytes: usize, shards: u32| -> Result<Sharded> {
            let words = entries * (entry_bytes / WORD) as u32;
            Ok(Sharded {
                memory: Some(map_array(object, name, words)?),
                taken: vec![0; (words / shards) as usize],
            })
        };
        let per_cpu = sharded(per_cpu, size_of::<CpuCounters>(), cpus)?;
        for (cpu, words) in (0..).zip(per_cpu.shards()) {
            let start = cpu % geometry.shards * geometry.slots;
            words[offset_of!(CpuCounters, shard_start) / WORD].store(start.into(), Ordering::Relaxed);
        }
        Ok(Self {
            offered: sharded(offered, size_of::<FlowCount>(), geometry.shards)?,
            diverted: sharded(diverted, size_of::<FlowCount>(), geometry.shards)?,
            unmovable: sharded(unmovable, size_of::<FlowCount>(), 1)?,
            per_cpu,
            watched: vec![false; geometry.slots as usize],
            was_limited: true,
        })
    }

    /// Credits the packets that each CPU has yet to count.
    pub fn take_uncounted(&mut self, tables: &Tables) {
        let mut credit = |slot: u32, amount: FlowCount| self.offered.credit(slot as usize, amount.0);
        let mut credits = Vec::new();
        for per_cpu in self.per_cpu.shards() {
            let held = Held(per_cpu[offset_of!(CpuCounters, held) / WORD].swap(0, Ordering::Relaxed));
            credit(held.slot(), held.amount());
            backlog::take(&per_cpu[offset_of!(CpuCounters, backlog) / WORD..], tables, |packet, slot| {
                match slot {
                    Ok(slot) => {
                        credit(slot, packet.amount());
                        credits.push((tally_word(Reason::NotDiverted), 1));
                    }
                    Err(reason) => {
                        let word = unmovable_word(tables.interfaces.get(packet.ifindex).meter, reason);
                        credits.extend([(tally_word(reason), 1), (word, packet.bytes.into())]);
                    }
                }
            });
        }
        credits.into_iter().for_each(|(word, amount)| self.per_cpu.credit(word, amount));
    }

    pub fn continue_from(&mut self, old: &Self) {
        self.offered.continue_from(&old.offered);
        self.diverted.continue_from(&old.diverted);
        self.unmovable.continue_from(&old.unmovable);
        self.per_cpu.continue_from(&old.per_cpu);
        self.watched.iter_mut().zip(&old.watched).for_each(|(new, old)| *new = *old);
    }

    pub fn watch_diverted(&mut self, flow: FlowId) {
        if let Some(watched) = self.watched.get_mut(flow.index()) {
            *watched = true;
        }
    }

    pub fn read(
        &mut self,
        tables: &Tables,
        (slots, plans): (u32, &Plans),
        paths: impl Iterator<Item = PathId>,
        wiring: &Wiring,
        reading: &mut Reading,
    ) {
        reading.meters.clear();
        reading.unmovable.clear();
        reading.paths.clear();
        reading.flows.clear();
        reading.stuck.clear();
        reading.refused.clear();
        reading.tcp.clear();
        reading.buckets.clear();
        if self.per_cpu.memory.is_none() {
            return;
        }
        let measured = wiring.roles.iter().filter(|(_, role)| role.meter != 0);
        reading.meters.extend(measured.clone().map(|(&ifindex, role)| {
            (ifindex, self.per_cpu.take(offset_of!(CpuCounters, meters), role.meter.into()))
        }));
        reading.tcp.extend(measured.clone().map(|(&ifindex, role)| {
            (ifindex, self.per_cpu.take::<u64>(offset_of!(CpuCounters, tcp), role.meter.into()))
        }));
        reading.buckets.extend(plans.measured().map(|(plan, flow)| (flow, self.take_buckets(plan))));
        let carried =
            paths.map(|path| (path, self.per_cpu.take::<Count>(offset_of!(CpuCounters, paths), path.0)));
        reading.paths.extend(carried.filter(|(_, count)| count.packets != 0));
        self.take_uncounted(tables);
        reading.unmovable.extend(measured.map(|(&ifindex, role)| {
            (ifindex, self.per_cpu.take(offset_of!(CpuCounters, unmovable), role.meter.into()))
        }));
        // Once more after the last limit has gone, for what was counted until then.
        let is_limited = tables.settings.get(0).limited != 0;
        let has_limits = std::mem::replace(&mut self.was_limited, is_limited) || is_limited;
        self.offered.scan(slots as usize, |index, offered| {
            let mut flow = FlowReading { offered, ..FlowReading::idle(FlowId::from_index(index)) };
            let is_watched = self.watched[index];
            let plan = if is_watched { tables.slots.get(index as u32).plan() } else { 0 };
            let take =
                |counters: &mut Sharded| counters.take::<FlowCount>(0, index as u32).since(FlowCount(0));
            // The counters are read a moment apart, so a part can come out above the whole.
            let diverted = if is_watched { take(&mut self.diverted) } else { Count::default() };
            if is_watched {
                flow.diverted_bytes = diverted.bytes.min(offered.bytes);
                self.watched[index] = plan != 0;
            }
            if is_watched || has_limits {
                let unmovable = take(&mut self.unmovable);
                flow.unmovable_bytes = unmovable.bytes.min(offered.bytes - flow.diverted_bytes);
                reading.stuck.extend((plans.diverts(plan) && flow.is_stuck()).then_some(flow.flow));
                reading.refused.extend((unmovable.packets > diverted.packets + 1).then_some(flow.flow));
                // The rest is offered in the next sample, and must not look movable there.
                self.unmovable.credit(index, unmovable.bytes - flow.unmovable_bytes);
            }
            reading.flows.push(flow);
        });
    }

    /// What the buckets of a measured flow's plan have gained since they were last taken.
    pub fn take_buckets(&mut self, plan: u16) -> ByBucket {
        self.per_cpu.take(offset_of!(CpuCounters, buckets), u32::from(plan) - 1)
    }

    pub fn tally(&self) -> impl Iterator<Item = (Reason, u64)> {
        let counted = Reason::ALL.iter().take(self.per_cpu.taken.len());
        counted.map(|&reason| (reason, self.per_cpu.pending(tally_word(reason))))
    }

    pub fn bytes(&self) -> usize {
        let all = [&self.offered, &self.diverted, &self.unmovable, &self.per_cpu];
        all.iter().flat_map(|sharded| &sharded.memory).map(Mapped::bytes).sum()
    }
}

const fn tally_word(reason: Reason) -> usize {
    offset_of!(CpuCounters, tally) / WORD + reason as usize
}

const fn unmovable_word(meter: u8, reason: Reason) -> usize {
    (offset_of!(CpuCounters, unmovable) + meter as usize * size_of::<ByReason>()) / WORD + reason as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cpu_has_its_own_counters_until_memory_would_run_away() {
        let small = geometry(64, 20_000);
        assert_eq!((small.shards, small.shared), (64, 0));
        let full = geometry(64, 1_400_000);
        assert_eq!((full.shards, full.shared), (8, 1));
    }
}
