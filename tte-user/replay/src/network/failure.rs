//! Links that fail for a time.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use tte_core::text::quoted;
use tte_core::units::{EdgeId, RouterId};

use super::Graph;
use crate::format::seconds;
use crate::input::parse_duration;
use crate::{Error, Result};

const OPTION: &str = "--fail";

/// Every link between two routers, or the one that a port is on, down in both directions.
#[derive(Debug, Clone)]
pub(super) struct Outage {
    text: String,
    link: String,
    pub edges: Vec<EdgeId>,
    /// From the start of the traffic.
    pub span: Range<Duration>,
}

impl Outage {
    /// Reads `A-B@FROM` or `A-B@FROM..UNTIL`. Without a time the link is down throughout.
    pub fn parse(text: &str, graph: &Graph) -> Result<Self> {
        let fault = |message| Error::new(OPTION, format!("{}: {message}", quoted(text)));
        let (link, times) =
            text.rsplit_once('@').filter(|_| graph.edges_of_port(text).is_none()).unwrap_or((text, "0"));
        let span = match times.split_once("..") {
            Some((from, until)) => {
                parse_duration(from).map_err(fault)?..parse_duration(until).map_err(fault)?
            }
            None => parse_duration(times).map_err(fault)?..Duration::MAX,
        };
        if span.is_empty() {
            return Err(fault(
                "it ends before it starts; count both times from the start of the traffic".into(),
            ));
        }
        let edges =
            graph.edges_of_port(link.trim()).map_or_else(|| edges_between(link, graph), Ok).map_err(fault)?;
        if edges.is_empty() {
            return Err(fault(format!("no link of {} joins these routers; name two neighbours", graph.name)));
        }
        Ok(Self { text: text.into(), link: link.into(), edges, span })
    }

    pub fn check_within(&self, duration: Duration) -> Result<()> {
        if self.span.start < duration {
            return Ok(());
        }
        let (text, seconds) = (quoted(&self.text), duration.as_secs_f64());
        Err(Error::new(OPTION, format!("{text}: the traffic ends after {seconds} s; give an earlier time")))
    }
}

impl fmt::Display for Outage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [from, until] = [self.span.start, self.span.end].map(|time| seconds(time.as_secs_f64()));
        let until = if self.span.end == Duration::MAX { "the end" } else { &until };
        write!(f, "The link {} fails from {from} until {until}.", self.link)
    }
}

fn edges_between(link: &str, graph: &Graph) -> std::result::Result<Vec<EdgeId>, String> {
    let ends = ends(link, graph)?;
    let joins = |from, to| ends == [from, to] || ends == [to, from];
    Ok(graph.topology.edges().filter(|(_, edge)| joins(edge.from, edge.to)).map(|(id, _)| id).collect())
}

/// Names may contain the separator, so each place where it stands is tried.
fn ends(link: &str, graph: &Graph) -> std::result::Result<[RouterId; 2], String> {
    let ends_at = |(at, separator): (usize, &str)| {
        Ok([graph.find(link[..at].trim())?, graph.find(link[at + separator.len()..].trim())?])
    };
    let mut tries: Vec<_> =
        link.match_indices("->").chain(link.match_indices(['-', ','])).map(ends_at).collect();
    tries.sort_by_key(std::result::Result::is_err);
    tries.into_iter().next().unwrap_or_else(|| Err("write two routers and a time, such as a-b@1h..2h".into()))
}
