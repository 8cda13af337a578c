//! `tte show topology` and `tte topology`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use clap::{Args, value_parser};
use tte_core::config::IsisLevel;
use tte_replay::capture::CapturedTopology;
use tte_replay::input::InputFile;

use super::Output;
use super::format::{count, rate, warnings};
use super::table::{Table, list, paragraphs};
use crate::api::{FeedStatus, PortStatus, RouterStatus, Topology};
use crate::config_file;
use crate::error::BadInput;
use crate::feeds::{Distrust, Health, Snapshot};

/// How to print a topology.
#[derive(Debug, Args)]
pub struct Format {
    /// Print a graph for Graphviz instead of tables
    #[arg(long, alias = "graphviz")]
    dot: bool,
}

#[derive(Debug, Args)]
pub(super) struct Options {
    /// pcap or pcapng, gzipped or not
    #[arg(long, value_name = "FILE")]
    capture: PathBuf,
    /// The level of IS-IS [default: 2, unless the capture has only 1]
    #[arg(long, value_parser = value_parser!(u8).range(1..=2))]
    level: Option<u8>,
    /// Code points, declared ports, and keys that PDUs must match [default: none]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

pub(super) fn execute(options: &Options, output: &mut Output) -> Result<()> {
    let (file, learning) =
        (InputFile::open(&options.capture)?, config_file::load_learning(options.config.as_deref())?);
    let level = options.level.map(|level| if level == 1 { IsisLevel::One } else { IsisLevel::Two });
    let CapturedTopology { learnt, records, counters, notes } =
        CapturedTopology::read(&file, &learning, level)?;
    let health = Health {
        protocol: "isis",
        source: file.name().into(),
        records: records as u64,
        received: counters.received,
        sent: 0,
        dropped: counters.dropped,
        warnings: notes.lines(),
    };
    let snapshot =
        Snapshot { learnt: Arc::new(learnt), distrust: None, health, ..Snapshot::empty(Distrust::Off) };
    print(&Topology::from(&snapshot), &options.format, output)
}

pub(super) fn print(topology: &Topology, format: &Format, output: &mut Output) -> Result<()> {
    ensure!(!(format.dot && output.is_json()), BadInput::new("--dot and --json exclude each other; use one"));
    output.print(topology, if format.dot { graphviz } else { for_people })
}

/// Host names, by identifier.
struct Names<'a>(HashMap<&'a str, &'a str>);

impl<'a> Names<'a> {
    fn new(topology: &'a Topology) -> Self {
        let named = |router: &'a RouterStatus| Some((router.id.as_str(), router.name.as_deref()?));
        Self(topology.routers.iter().filter_map(named).collect())
    }

    fn of(&self, id: &str) -> String {
        self.0.get(id).copied().unwrap_or(id).to_owned()
    }
}

fn for_people(topology: &Topology) -> Vec<String> {
    let names = Names::new(topology);
    let own = |router: &RouterStatus| (topology.own.as_ref() == Some(&router.id)).then_some("this router");
    let routers = Table::new(&topology.routers)
        .left("ROUTER", |it| &it.id)
        .left("NAME", |it| list(&it.name))
        .left("ADDRESS", |it| list(it.addresses.first()))
        .right("PREFIXES", |it| it.prefixes.len())
        .left("SEGMENTS", |it| {
            list(it.node_label.iter().map(u32::to_string).chain(it.end_sid.map(|sid| sid.to_string())))
        })
        .left("NOTES", |it| list(own(it).into_iter().chain(it.overloaded.then_some("overloaded"))));
    let links = topology.links.iter().map(|link| (link, None));
    let links = Table::new(links.chain(topology.ipv6_links.iter().map(|link| (link, Some("IPv6")))))
        .left("FROM", |(it, _)| names.of(&it.from))
        .left("TO", |(it, _)| names.of(&it.to))
        .right("METRIC", |(it, _)| it.metric)
        .left("ADDRESS", |(it, _)| list(it.addresses.first()))
        .left("PORT", |(it, _)| list(it.port_index.and_then(|at| topology.ports.get(at)).map(port_name)))
        .right("CAPACITY", |(it, _)| list(it.max_bps.map(rate)))
        .right("LOAD", |(it, _)| load(it.utilized_bps, it.stale))
        .left("NOTES", |(it, family)| list(family.into_iter().chain((!it.usable).then_some("not usable"))));
    let ports = Table::new(&topology.ports)
        .left("ROUTER", |it| names.of(&it.router))
        .left("PORT", port_name)
        .right("CAPACITY", |it| list(it.max_bps.map(rate)))
        .right("LOAD", |it| load(it.utilized_bps, it.stale))
        .left("MEMBERS", |it| list(&it.members));
    paragraphs([
        feed(&topology.feed),
        routers.lines(),
        links.lines(),
        ports.lines(),
        warnings(&topology.feed.warnings),
    ])
}

fn feed(feed: &FeedStatus) -> Vec<String> {
    let dropped = feed.dropped.iter().map(|(reason, count)| format!("{count} {reason}"));
    let dropped = if feed.dropped.is_empty() { "none".into() } else { list(dropped) };
    let counts = format!(
        "{} ({}): {}, {} received, {} sent, dropped: {dropped}",
        feed.source,
        feed.protocol,
        count(feed.records, "record"),
        count(feed.received, "message"),
        feed.sent
    );
    let distrust = feed.reason.iter().map(|reason| format!("Not trusted: {reason}"));
    Some(counts).filter(|_| !feed.source.is_empty()).into_iter().chain(distrust).collect()
}

fn graphviz(topology: &Topology) -> Vec<String> {
    let routers = topology.routers.iter().map(|router| {
        let label = quoted(router.name.iter().chain([&router.id]));
        let is_own = topology.own.as_ref() == Some(&router.id);
        let (style, width) = (if router.overloaded { "dashed" } else { "solid" }, 1 + 2 * u8::from(is_own));
        format!("  {} [label={label}, style={style}, penwidth={width}];", quoted([&router.id]))
    });
    let lans = topology.lans.iter().map(|lan| format!("  {} [shape=box];", quoted([lan])));
    let links = topology.links.iter().map(|link| {
        let port = link.port_index.and_then(|at| topology.ports.get(at));
        let load = link.utilized_bps.map_or_else(String::new, |load| rate(load) + " of ");
        let lines = [
            Some(link.metric.to_string()),
            port.map(|port| format!("port {}", port_name(port))),
            link.max_bps.map(|capacity| load + &rate(capacity)),
        ];
        let (label, style) = (quoted(lines.iter().flatten()), if link.usable { "solid" } else { "dotted" });
        format!("  {} -> {} [label={label}, style={style}];", quoted([&link.from]), quoted([&link.to]))
    });
    ["digraph topology {".into()]
        .into_iter()
        .chain(routers)
        .chain(lans)
        .chain(links)
        .chain(["}".into()])
        .collect()
}

/// Lines as one string of the DOT language, in which a peer's text stays text.
fn quoted<'a>(lines: impl IntoIterator<Item = &'a String>) -> String {
    let escape = |line: &String| {
        tte_core::text::printable(line).replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
    };
    format!("\"{}\"", lines.into_iter().map(escape).collect::<Vec<_>>().join("\\n"))
}

fn load(bps: Option<u64>, stale: bool) -> String {
    list(bps.map(rate)) + if stale { " (stale)" } else { "" }
}

fn port_name(port: &PortStatus) -> String {
    port.id.map_or_else(|| "declared".into(), |id| id.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_name_cannot_leave_its_label() {
        let name = Some("a\"];\n b \\".to_owned());
        let routers = vec![RouterStatus { id: "1".into(), name, ..RouterStatus::default() }];
        let lines = graphviz(&Topology { routers, ..Topology::default() });
        assert_eq!(lines[1], r#"  "1" [label="a\"];\\n b \\\n1", style=solid, penwidth=1];"#);
    }
}
