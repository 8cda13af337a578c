//! The question and the output of `tte show events`.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EventsQuery {
    /// Only events with a higher sequence number.
    pub since: Option<u64>,
    /// Only this many: the newest, or with `since` the oldest, so that a script that pages misses none.
    pub limit: Option<usize>,
}

/// Events, oldest first.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Events {
    /// The events within the limit.
    pub events: Vec<Event>,
    /// How many more matched.
    pub omitted: usize,
}

/// Something that the daemon did or noticed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// Counts up from 1 at each start of the daemon.
    pub sequence: u64,
    /// When it happened.
    pub time: Timestamp,
    /// The link that it concerns.
    pub link: Option<String>,
    /// What sort of event it is.
    pub kind: EventKind,
    /// What happened and why, for people.
    pub message: String,
    /// How many flows moved.
    pub moved_flows: u64,
    /// The rate that moved.
    pub moved_bps: u64,
}

/// An [`Event`] before the log has given it a number and a time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Note {
    /// What sort of event it is.
    pub kind: EventKind,
    /// The link that it concerns.
    pub link: Option<String>,
    /// What happened or holds, for people.
    pub message: String,
    /// How many flows moved, and their rate.
    pub moved: (u64, u64),
}

impl EventKind {
    /// A note about no link in particular.
    pub fn note(self, message: String) -> Note {
        Note { kind: self, link: None, message, moved: (0, 0) }
    }

    pub fn note_on(self, link: &str, message: String) -> Note {
        Note { link: Some(link.to_owned()), ..self.note(message) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    /// Traffic moved onto a backup.
    Activate,
    /// Traffic came home, because its link has room.
    Deactivate,
    /// Traffic was taken off a backup that is too hot or no longer usable.
    Withdraw,
    /// A link is congested and nothing can move.
    Stuck,
    /// A link came up, changed its capacity, became congested or clear, flapped, or changed its RSVP alarm.
    Link,
    /// A backup became usable or unusable.
    Backup,
    /// A program was attached or detached.
    Hook,
    /// A feed became trusted, or a session came up.
    Feed,
    /// A slot of a rule began or ended.
    Rule,
    /// A configuration was loaded or refused.
    Config,
    /// The operator paused, resumed or drained.
    Order,
    /// Something needs the operator's attention.
    Warning,
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl EventsQuery {
    /// Filters and limits `log`, which is oldest first, as asked.
    pub fn select(&self, log: impl IntoIterator<Item = Event>) -> Events {
        let is_new = |event: &Event| self.since.is_none_or(|since| event.sequence > since);
        let mut events: Vec<_> = log.into_iter().filter(is_new).collect();
        let omitted = self.limit.map_or(0, |limit| events.len().saturating_sub(limit));
        events.drain(if self.since.is_some() { events.len() - omitted..events.len() } else { 0..omitted });
        Events { events, omitted }
    }
}
