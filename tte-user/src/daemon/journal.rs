//! The log of what the daemon did and noticed.

use std::collections::BTreeMap;

use jiff::Timestamp;
use tte_core::text::printable;

use super::history::History;
use crate::api::{Event, EventKind, Note};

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

    pub fn counts(&self) -> &BTreeMap<EventKind, u64> {
        &self.counts
    }

    pub fn note(&mut self, Note { kind, link, message, moved }: Note) {
        self.sequence += 1;
        *self.counts.entry(kind).or_default() += 1;
        let (sequence, message, (moved_flows, moved_bps)) =
            (self.sequence, printable(&message).to_string(), moved);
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

    /// Replaces the conditions that hold, and notes the new ones.
    pub fn set_conditions(&mut self, conditions: Vec<Note>) {
        let old = std::mem::take(&mut self.conditions);
        for note in conditions {
            if self.conditions.insert(note.message.clone(), note.kind).is_none()
                && !old.contains_key(&note.message)
            {
                self.note(note);
            }
        }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.conditions
            .iter()
            .filter(|&(_, &kind)| kind == EventKind::Warning)
            .map(|(message, _)| message.clone())
    }
}
