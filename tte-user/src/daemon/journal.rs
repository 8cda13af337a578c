//! The log of what the daemon did and noticed.

use std::collections::BTreeMap;

use jiff::Timestamp;
use tte_core::control::{self, Action, Names};
use tte_core::text::printable;

use super::history::History;
use crate::api::{Event, EventKind};

/// Something that holds for a while, such as "this backup is unusable". It is told once, when it begins.
#[derive(Clone, Debug)]
pub struct Condition {
    pub kind: EventKind,
    pub link: Option<String>,
    pub message: String,
}

#[derive(Default)]
pub struct Journal {
    history: History,
    sequence: u64,
    counts: BTreeMap<EventKind, u64>,
    conditions: BTreeMap<String, EventKind>,
}

impl Journal {
    /// The events that are still kept, oldest first: all, or those after number `since`.
    pub fn events(&self, since: Option<u64>) -> impl DoubleEndedIterator<Item = Event> {
        self.history.after(since.unwrap_or(0))
    }

    /// How many events of each kind there have been.
    pub fn counts(&self) -> &BTreeMap<EventKind, u64> {
        &self.counts
    }

    pub fn note(&mut self, kind: EventKind, link: Option<String>, message: &str) {
        self.note_move(kind, link, message, (0, 0));
    }

    /// `moved` is a number of flows, and their rate.
    pub fn note_move(&mut self, kind: EventKind, link: Option<String>, message: &str, moved: (u64, u64)) {
        self.sequence += 1;
        *self.counts.entry(kind).or_default() += 1;
        let (sequence, message, (moved_flows, moved_bps)) =
            (self.sequence, printable(message).to_string(), moved);
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(sequence, %kind, link = link.as_deref(), moved_flows, moved_bps, "{message}")
            };
        }
        match kind {
            EventKind::Warning | EventKind::Stuck => log!(warn),
            _ => log!(info),
        }
        let time = Timestamp::now();
        self.history.push(&Event { sequence, time, link, kind, message, moved_flows, moved_bps });
    }

    pub fn decision(&mut self, event: &control::Event, names: &impl Names, observing: bool) {
        use control::EventKind::{BackedOff, Blocked, Cleared, Congested, Moved, Recalled};
        let (kind, flows, bps) = match event.kind {
            Moved { action: Action::Activate | Action::Drain, flows, rate, .. } => {
                (EventKind::Activate, flows, rate.bps())
            }
            Moved { action: Action::Release, flows, rate, .. } => (EventKind::Deactivate, flows, rate.bps()),
            Moved { action: Action::Withdraw, flows, rate, .. } => (EventKind::Withdraw, flows, rate.bps()),
            Recalled { flows, .. } => (EventKind::Withdraw, flows, 0),
            Blocked(_) => (EventKind::Stuck, 0, 0),
            Congested { .. } | Cleared | BackedOff { .. } => (EventKind::Link, 0, 0),
        };
        let caveat = if observing && flows > 0 { " (observing: nothing was moved)" } else { "" };
        self.note_move(
            kind,
            Some(names.link(event.link)),
            &(event.describe(names) + caveat),
            (flows as u64, bps),
        );
    }

    /// Replaces the conditions that hold, and notes the new ones.
    pub fn set_conditions(&mut self, conditions: Vec<Condition>) {
        let old = std::mem::take(&mut self.conditions);
        for Condition { kind, link, message } in conditions {
            if !old.contains_key(&message) && !self.conditions.contains_key(&message) {
                self.note(kind, link, &message);
            }
            self.conditions.insert(message, kind);
        }
    }

    /// What is wrong now.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.conditions
            .iter()
            .filter(|&(_, &kind)| kind == EventKind::Warning)
            .map(|(message, _)| message.clone())
    }
}
