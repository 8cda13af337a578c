//! Traffic rules in the dataplane.
//!
//! A set is compiled whole, idle rules included, and written beside the one in use. The end of a slot then needs
//! neither a compilation nor the daemon: the programs hold the time and the rules that act after it.

mod axis;
mod compile;

use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use tte_ebpf::classifier::{ROW_WORDS, Root, RuleState, TIMETABLE_WORDS};
use tte_ebpf::{Count, MAX_PATHS};

pub use self::compile::{OwnSession, RuleEntry};
use super::Dataplane;

/// The paths from this one up belong to rules.
pub const FIRST_RULE_PATH: u32 = MAX_PATHS - 512;

/// A set's timetables are used in turn, so that none is overwritten soon after packets have left it.
const TIMETABLES: u32 = 8;

/// Growing a table loads the programs again, so the first rule brings room for some thousands.
const LEAST_WORDS: u32 = 1 << 19;
const LEAST_IDS: u32 = 1024;

static CPUS: LazyLock<u32> = LazyLock::new(|| aya::util::nr_cpus().unwrap_or(1) as u32);

/// Names a rule's counters and limits, which outlive the sets that it is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RuleId(pub u32);

impl RuleId {
    /// The shared one, then one for each CPU.
    fn states(self) -> Range<u32> {
        self.0 * (1 + *CPUS)..(self.0 + 1) * (1 + *CPUS)
    }
}

/// Which entries act, by their places in the set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Timetable {
    /// Those that act now.
    pub before: Vec<usize>,
    /// A time on `CLOCK_MONOTONIC`, and those that act from then on.
    pub after: Option<(Duration, Vec<usize>)>,
}

/// What a rule has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hits {
    pub matched: Count,
    /// The part of them that it dropped.
    pub dropped: Count,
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

struct Live {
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
}

impl Dataplane {
    /// Replaces all rules in one store. `entries` are in the order in which a packet meets them, and the rules in
    /// `fresh` start counting from zero.
    ///
    /// # Errors
    /// The kernel has no memory for them, or refuses their programs. The old rules then stay.
    pub fn set_rules(
        &mut self,
        entries: &[RuleEntry<'_>],
        fresh: &[RuleId],
        sessions: &[OwnSession],
        timetable: &Timetable,
    ) -> Result<()> {
        let Some(last) = entries.iter().map(|entry| entry.id.0).max() else {
            self.tables.classifier.set(0, &0);
            self.rules.replace(None);
            return self.enforce(false);
        };
        let compiled = compile::compile(entries, sessions);
        let place = self.rules.place(compiled.words.len() as u32);
        let before = (self.rules.words, self.rules.states);
        self.rules.words = before.0.max(place.end.next_power_of_two()).max(LEAST_WORDS);
        self.rules.states =
            before.1.max(RuleId((last + 1).next_power_of_two().max(LEAST_IDS)).states().start);
        if let Err(error) = self.grow().and_then(|()| self.enforce(true)) {
            (self.rules.words, self.rules.states) = before;
            return Err(error);
        }
        fresh
            .iter()
            .flat_map(|id| id.states())
            .for_each(|at| self.tables.rule_states.set(at, &RuleState::default()));
        self.tables.classifier.write(place.start, &compiled.words);
        self.rules.replace(Some(Live { place, timetables: compiled.timetables, turn: 0 }));
        self.set_timetable(timetable);
        Ok(())
    }

    /// Says which of the rules act, in one store.
    pub fn set_timetable(&mut self, Timetable { before, after }: &Timetable) {
        let Some(live) = &mut self.rules.live else { return };
        live.turn = (live.turn + 1) % TIMETABLES;
        let root = Root { set: live.place.start, timetable: live.timetables + live.turn * TIMETABLE_WORDS };
        let (time, after) = after.as_ref().map_or((u64::MAX, before), |(time, after)| {
            (u64::try_from(time.as_nanos()).unwrap_or(u64::MAX), after)
        });
        let row = |entries: &[usize]| compile::row(entries.iter().copied(), 64 * (ROW_WORDS as usize - 1));
        self.tables
            .classifier
            .write(root.set + root.timetable, &[vec![time], row(before), row(after)].concat());
        self.tables.classifier.set(0, &bytemuck::must_cast(root));
    }

    /// What a rule of the current set has done since it was fresh.
    pub fn hits(&self, id: RuleId) -> Hits {
        let mut hits = Hits::default();
        for state in id.states().skip(1).map(|at| self.tables.rule_states.get(at)) {
            hits.matched += state.hits;
            hits.dropped += state.dropped;
        }
        hits
    }

    /// Puts the programs for rules in front of the others, or takes them away.
    fn enforce(&mut self, enforce: bool) -> Result<()> {
        if let Some(programs) = self.programs.as_mut().filter(|programs| programs.enforces() != enforce) {
            programs.enforce(enforce)?;
            self.hooks.switch_to(programs);
        }
        Ok(())
    }
}
