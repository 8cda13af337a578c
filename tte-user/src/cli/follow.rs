//! `tte show events --follow`.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::Output;
use super::format::date;
use crate::api::{Client, Event, EventsQuery};

const POLL: Duration = Duration::from_millis(200);

/// Prints the events that `query` selects, and then each new one, until nobody reads them.
pub(super) fn execute(query: &EventsQuery, client: &Client, output: &mut Output) -> Result<()> {
    let all = client.events(EventsQuery::default())?.events;
    // After `since` there must be no gap before the new ones.
    let limit = query.limit.filter(|_| query.since.is_none());
    let (mut last, mut news) = (all.last().cloned(), EventsQuery { limit, ..*query }.select(all).events);
    let mut is_lost = false;
    loop {
        news.iter().try_for_each(|event| output.print(event, |event| vec![line(event)]))?;
        if output.is_closed() {
            return Ok(());
        }
        sleep(POLL);
        let polled = after(last.as_ref(), client);
        if let (Err(error), false) = (&polled, std::mem::replace(&mut is_lost, polled.is_err())) {
            tracing::warn!("waiting for the daemon: {error}");
        }
        news = polled.unwrap_or_default();
        last = news.last().cloned().or(last);
    }
}

fn after(last: Option<&Event>, client: &Client) -> Result<Vec<Event>> {
    let since = last.map(|last| last.sequence.saturating_sub(1));
    let mut events = client.events(EventsQuery { since, limit: None })?.events;
    match (last, events.first()) {
        (None, _) => {}
        (Some(last), Some(first)) if first == last => drop(events.remove(0)),
        (Some(last), Some(first)) if first.sequence > last.sequence => {
            tracing::warn!("events before {} are no longer kept; see the daemon's log", first.sequence);
        }
        // The daemon has started again, and counts from 1.
        _ => return after(None, client),
    }
    Ok(events)
}

fn line(event: &Event) -> String {
    format!("{:>5}  {}  {:10}  {}", event.sequence, date(event.time), event.kind.to_string(), event.message)
}
