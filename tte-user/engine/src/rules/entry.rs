//! Rules as the dataplane takes them, and what it counts for them.

use tte_core::rules::{Actions, Filter};
use tte_core::units::{PathId, Time};
use tte_ebpf::Count;

/// Names a rule's counters and limits, which outlive the sets that it is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RuleId(pub u32);

/// A rule at one place in the order. It must have passed [`tte_core::rules::Rule::check`].
#[derive(Clone, Copy, Debug)]
pub struct RuleEntry<'a> {
    /// Whose counters and limits it uses.
    pub id: RuleId,
    pub filter: &'a Filter,
    pub actions: &'a Actions,
    /// The path that stands for the target of its redirect.
    pub path: Option<PathId>,
}

/// Which entries act, by their places in the set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Timetable {
    /// Those that act now.
    pub before: Vec<usize>,
    /// A time, and those that act from then on.
    pub after: Option<(Time, Vec<usize>)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hits {
    pub matched: Count,
    /// The part of them that it dropped.
    pub dropped: Count,
}
