//! The copy of one named set.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tte_engine::system::ruleset::Set;

use super::sets::{self, MAX_ELEMENTS, Shape};
use super::sockets::Counter;
use super::tables::TableId;
use crate::kernel::netlink::Client;

/// A set that only narrows a comparison is read if it lists no more keys than this.
const MAX_OPTIONAL_ELEMENTS: usize = 1024;
/// After this many changes in a row, a set is not read until it has been quiet for [`QUIET`].
const BUSY_CHANGES: u32 = 4;
const QUIET: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct SetCopy {
    pub elements: Option<Arc<Set>>,
    is_essential: bool,
    is_current: bool,
    /// It has too many elements, or they change without notifications.
    is_unreadable: bool,
    /// How many changes came without a quiet time between them, and when the last did.
    changes: Option<(u32, Instant)>,
}

impl SetCopy {
    pub fn essential_if(&mut self, is_essential: bool) -> &mut Self {
        if self.is_essential != is_essential {
            *self = Self { is_essential, ..Self::default() };
        }
        self
    }

    /// The changes that one reading learns of count as one.
    pub fn note_change(&mut self, now: Instant) {
        self.is_current = false;
        self.changes = Some(match self.changes {
            Some((count, last)) if now - last < QUIET => (count.saturating_add((now != last).into()), now),
            _ => (1, now),
        });
    }

    /// A rule can add to a set that is not declared dynamic, so a small set is read again now and then.
    pub fn poll(&mut self) {
        self.is_current &=
            self.elements.as_ref().is_none_or(|set| set.elements.len() > MAX_OPTIONAL_ELEMENTS);
    }

    /// Tells whether the elements have changed.
    pub fn refresh(
        &mut self,
        client: &mut Client,
        counter: Option<&mut Counter>,
        table: &TableId,
        name: &str,
        now: Instant,
    ) -> io::Result<bool> {
        let is_busy = self.changes.is_some_and(|(count, last)| count >= BUSY_CHANGES && now - last < QUIET);
        if is_busy && !self.is_essential {
            return Ok(self.elements.take().is_some());
        }
        if self.is_current || self.is_unreadable {
            return Ok(false);
        }
        let mut elements = None;
        if let Some(shape) = Shape::read(client, table, name)? {
            let limit = if self.is_essential { MAX_ELEMENTS } else { MAX_OPTIONAL_ELEMENTS };
            self.is_unreadable = shape.is_dynamic()
                || shape.expires() && !self.is_essential
                || counter.map_or(Ok(false), |counter| sets::is_larger(counter, table, name, limit))?;
            if !self.is_unreadable {
                elements = sets::read(client, table, name, &shape)?.map(Arc::new);
            }
        }
        self.is_current = true;
        let has_changed = elements != self.elements;
        if has_changed {
            self.elements = elements;
        }
        Ok(has_changed)
    }
}
