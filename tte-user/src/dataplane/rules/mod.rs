//! Traffic rules in the dataplane.
//!
//! A set is compiled whole, idle rules included, and written beside the one in use. The end of a slot then needs
//! neither a compilation nor the daemon: the programs hold the time and the rules that act after it.

mod axis;
mod compile;

use std::ops::Range;
use std::sync::LazyLock;

use tte_ebpf::classifier::{ROW_WORDS, Root, RuleState, TIMETABLE_WORDS};
use tte_engine::rules::{Hits, OwnSession, RuleEntry, RuleId, Timetable};

use super::tables::Tables;

/// A set's timetables are used in turn, so that none is overwritten soon after packets have left it.
const TIMETABLES: u32 = 8;

/// Growing a table loads the programs again, so the first rule brings room for some thousands.
const LEAST_WORDS: u32 = 1 << 19;
const LEAST_IDS: u32 = 1024;

static CPUS: LazyLock<u32> = LazyLock::new(|| aya::util::nr_cpus().unwrap_or(1) as u32);

/// The states of a rule: the shared one, then one for each CPU.
fn states(id: RuleId) -> Range<u32> {
    id.0 * (1 + *CPUS)..(id.0 + 1) * (1 + *CPUS)
}

/// Where sets lie in their table.
#[derive(Default)]
pub(super) struct Sets {
    live: Option<Live>,
    /// Sets that packets may still be reading: those retired since the last grace period began, and in the one before.
    retired: [Vec<Range<u32>>; 2],
    /// The entries that the two tables must have.
    pub words: u32,
    pub states: u32,
}

pub(super) struct Live {
    place: Range<u32>,
    timetables: u32,
    turn: u32,
}

impl Sets {
    pub fn are_enforced(&self) -> bool {
        self.live.is_some()
    }

    pub fn recycle(&mut self) {
        self.retired = [Vec::new(), std::mem::take(&mut self.retired[0])];
    }

    /// The first gap that holds `len` words.
    fn place(&self, len: u32) -> Range<u32> {
        let mut taken: Vec<_> =
            self.retired.iter().flatten().chain(self.live.as_ref().map(|it| &it.place)).collect();
        taken.sort_by_key(|range| range.start);
        let start =
            taken.iter().fold(1, |start, range| if start + len <= range.start { start } else { range.end });
        start..start + len
    }

    fn replace(&mut self, live: Option<Live>) {
        self.retired[0].extend(std::mem::replace(&mut self.live, live).map(|old| old.place));
    }

    /// Compiles a set, finds a place for it, and raises `words` and `states` to what it needs. `None` if it is empty.
    pub fn prepare(
        &mut self,
        entries: &[RuleEntry<'_>],
        sessions: &[OwnSession],
    ) -> Option<(Vec<u64>, Live)> {
        let last = entries.iter().map(|entry| entry.id.0).max()?;
        let compiled = compile::compile(entries, sessions);
        let place = self.place(compiled.words.len() as u32);
        self.words = self.words.max(place.end.next_power_of_two()).max(LEAST_WORDS);
        self.states = self.states.max(states(RuleId((last + 1).next_power_of_two().max(LEAST_IDS))).start);
        Some((compiled.words, Live { place, timetables: compiled.timetables, turn: 0 }))
    }

    /// Writes a prepared set. Packets meet it from the next [`Self::set_timetable`].
    pub fn write(&mut self, tables: &Tables, (words, live): (Vec<u64>, Live), fresh: &[RuleId]) {
        for at in fresh.iter().flat_map(|&id| states(id)) {
            tables.rule_states.set(at, &RuleState::default());
        }
        tables.classifier.write(live.place.start, &words);
        self.replace(Some(live));
    }

    pub fn clear(&mut self, tables: &Tables) {
        tables.classifier.set(0, &0);
        self.replace(None);
    }

    /// Says which of the rules act, in one store.
    pub fn set_timetable(&mut self, tables: &Tables, Timetable { before, after }: &Timetable) {
        let Some(live) = &mut self.live else { return };
        live.turn = (live.turn + 1) % TIMETABLES;
        let root = Root { set: live.place.start, timetable: live.timetables + live.turn * TIMETABLE_WORDS };
        let (time, after) =
            after.as_ref().map_or((u64::MAX, before), |(time, after)| (time.as_nanos(), after));
        let row = |entries: &[usize]| compile::row(entries.iter().copied(), 64 * (ROW_WORDS as usize - 1));
        tables.classifier.write(root.set + root.timetable, &[vec![time], row(before), row(after)].concat());
        tables.classifier.set(0, &bytemuck::must_cast(root));
    }
}

pub(super) fn hits(tables: &Tables, id: RuleId) -> Hits {
    let mut hits = Hits::default();
    for state in states(id).skip(1).map(|at| tables.rule_states.get(at)) {
        hits.matched += state.hits;
        hits.dropped += state.dropped;
    }
    hits
}
