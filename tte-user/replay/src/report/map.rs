//! A network with the load of each link, as inline SVG.

use std::fmt;

use super::html::Text;
use super::layout::{Point, positions};
use crate::format::percent;
use crate::network::Graph;
use crate::{Outcome, PortOutcome};

const WIDTH: f64 = 460.0;
const MAX_HEIGHT: f64 = 400.0;
const MARGIN: f64 = 34.0;
/// With more routers, their names would hide the links.
const MAX_NAMED_ROUTERS: usize = 45;
const MAX_NAME_CHARACTERS: usize = 12;

/// The routers, placed on the page.
pub struct Map<'a> {
    graph: &'a Graph,
    points: Vec<Point>,
    height: f64,
}

impl<'a> Map<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let points = positions(graph);
        let bound = |axis: usize, pick: fn(f64, f64) -> f64| {
            points.iter().map(|it| it[axis]).reduce(pick).unwrap_or_default()
        };
        let (west, north) = (bound(0, f64::min), bound(1, f64::max));
        let [wide, tall] = [bound(0, f64::max) - west, north - bound(1, f64::min)].map(|size| size.max(1e-9));
        let scale = ((WIDTH - 2.0 * MARGIN) / wide).min((MAX_HEIGHT - 2.0 * MARGIN) / tall);
        let left = (WIDTH - wide * scale) / 2.0;
        let points =
            points.iter().map(|[x, y]| [left + (x - west) * scale, MARGIN + (north - y) * scale]).collect();
        Self { graph, points, height: tall * scale + 2.0 * MARGIN }
    }

    /// Each link has the colour of its busier direction.
    pub fn draw(&self, f: &mut fmt::Formatter<'_>, caption: &str, outcome: &Outcome) -> fmt::Result {
        let topology = self.graph.topology();
        let mut ports: Vec<&PortOutcome> = outcome.ports.iter().collect();
        ports.sort_unstable_by_key(|port| port.index);
        let load = |port: &Option<&PortOutcome>| port.map_or(0.0, |port| port.sustained_utilisation);
        let edges = topology
            .edges()
            .map(|(_, edge)| (edge, edge.port.and_then(|port| ports.get(port.index()).copied())));
        let mut edges: Vec<_> = edges.collect();
        edges.sort_by(|a, b| load(&a.1).total_cmp(&load(&b.1)));
        writeln!(f, "<figure><figcaption>{caption}</figcaption>")?;
        writeln!(
            f,
            "<svg class=\"map\" viewBox=\"0 0 {WIDTH} {:.0}\" role=\"img\" aria-label=\"The network {caption}\">",
            self.height
        )?;
        for (edge, port) in edges {
            let class = match load(&port) {
                load if load > 1.0 => "overloaded",
                load if port.is_some_and(|port| load > port.thresholds[1]) => "hot",
                _ => "calm",
            };
            let ([x1, y1], [x2, y2]) = (self.points[edge.from.index()], self.points[edge.to.index()]);
            let title = port
                .map(|it| format!("{}: {}", it.link, percent(it.sustained_utilisation)))
                .unwrap_or_default();
            writeln!(
                f,
                "<path class=\"{class}\" d=\"M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}\"><title>{}</title></path>",
                Text(&title)
            )?;
        }
        let is_named = self.points.len() <= MAX_NAMED_ROUTERS;
        for ((_, router), [x, y]) in
            topology.routers().zip(&self.points).filter(|((_, it), _)| !it.pseudonode)
        {
            let radius = if is_named { 3.0 } else { 1.2 };
            writeln!(
                f,
                "<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"{radius}\"><title>{}</title></circle>",
                Text(router.label())
            )?;
            if is_named {
                let name: String = router.label().chars().take(MAX_NAME_CHARACTERS).collect();
                writeln!(f, "<text x=\"{x:.1}\" y=\"{:.1}\">{}</text>", y - 9.0, Text(&name))?;
            }
        }
        writeln!(f, "</svg></figure>")
    }
}
