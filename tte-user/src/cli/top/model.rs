//! What `tte top` knows.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::api::{Client, Event, EventsQuery, Flows, FlowsQuery, Status};

/// How far back the charts go.
pub const HISTORY: Duration = Duration::from_secs(60);
/// More than any pane shows.
const ROWS: usize = 64;

/// The daemon's answers at one moment.
#[derive(Default)]
pub struct Poll {
    pub status: Status,
    pub largest: Flows,
    pub diverted: Flows,
    pub events: Vec<Event>,
}

impl Poll {
    pub fn take(client: &Client) -> Result<Self> {
        let flows = |active| client.flows(FlowsQuery { link: None, active, limit: Some(ROWS) });
        Ok(Self {
            status: client.status()?,
            largest: flows(false)?,
            diverted: flows(true)?,
            events: client.events(EventsQuery { since: None, limit: Some(ROWS) })?.events,
        })
    }
}

/// A link's port at one moment, in bits a second.
pub struct Point {
    pub time: Instant,
    pub load: u64,
    /// The load if the link's own traffic were all home.
    pub demand: u64,
}

pub struct Model {
    pub poll: Poll,
    /// Why `poll` is old.
    pub fault: Option<String>,
    pub now: Instant,
    /// By link, oldest first.
    pub history: BTreeMap<String, VecDeque<Point>>,
    /// The place of the first link that has a chart.
    pub selected: usize,
}

impl Model {
    pub fn new(poll: Poll, now: Instant) -> Self {
        let mut model =
            Self { poll: Poll::default(), fault: None, now, history: BTreeMap::new(), selected: 0 };
        model.update(Ok(poll), now);
        model
    }

    pub fn update(&mut self, poll: Result<Poll>, now: Instant) {
        (self.now, self.fault) = (now, None);
        match poll {
            Ok(poll) => self.poll = poll,
            Err(error) => self.fault = Some(error.to_string()),
        }
        for link in self.poll.status.links.iter().filter(|_| self.fault.is_none()) {
            let (load, demand) = (link.port_load_bps, link.port_load_bps.saturating_add(link.diverted_bps));
            self.history.entry(link.interface.clone()).or_default().push_back(Point {
                time: now,
                load,
                demand,
            });
        }
        self.history.retain(|_, points| {
            points.retain(|point| now - point.time <= HISTORY);
            !points.is_empty()
        });
        self.select(0);
    }

    pub fn select(&mut self, step: isize) {
        let links = self.poll.status.links.len().max(1).cast_signed();
        self.selected = (self.selected.cast_signed() + step).rem_euclid(links).cast_unsigned();
    }
}
