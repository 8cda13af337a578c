//! GraphML as the Topology Zoo writes it.

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use rustc_hash::{FxHashMap, FxHashSet};
use tte_core::text::quoted;
use tte_core::topology::{Router, Topology};
use tte_core::units::Rate;

use super::{MAX_EDGES, MAX_ROUTERS, Place, check_size, place};
use crate::input::{Notes, parse_amount, parse_rate};
use crate::{Error, Result};

/// The speed of every link in a file that states none.
const DEFAULT_SPEED: Rate = Rate::from_mbps(10_000);

/// The data of nodes and edges that are read.
const DATA: [&str; 7] =
    ["label", "latitude", "longitude", "linkspeed", "linkspeedraw", "linkspeedunits", "metric"];

/// Text by name, the names in lower case.
type Values = FxHashMap<String, String>;

struct Element {
    line: usize,
    is_edge: bool,
    attributes: Values,
    data: Values,
}

pub(super) fn read(file: &str, text: &str, notes: &mut Notes, places: &mut Vec<Place>) -> Result<Topology> {
    let (edges, nodes): (Vec<_>, Vec<_>) = elements(file, text)?.into_iter().partition(|it| it.is_edge);
    let mut topology = Topology::default();
    for node in &nodes {
        let fault = |message| Error::at(file, node.line, message);
        let id = node.attribute("id").map_err(fault)?;
        if topology.find(id).is_some() {
            return Err(fault(format!("there are two nodes {}; give each its own id", quoted(id))));
        }
        places.push(place(node.datum("longitude"), node.datum("latitude")));
        topology.add_router(Router { name: node.datum("label").map(Into::into), ..Router::new(id) });
    }

    let speeds = edges.iter().map(|edge| edge.speed().map_err(|fault| Error::at(file, edge.line, fault)));
    let speeds = speeds.collect::<Result<Vec<_>>>()?;
    let mut known: Vec<_> = speeds.iter().flatten().copied().collect();
    known.sort_unstable();
    let (assumed, reason) = match known.get(known.len() / 2) {
        Some(&median) => (median, "the median of those that have one"),
        None => (DEFAULT_SPEED, "as no link has one"),
    };

    let mut joined = FxHashSet::default();
    for (edge, speed) in edges.iter().zip(speeds) {
        let (line, fault) = (edge.line, |message| Error::at(file, edge.line, message));
        let end = |name| {
            let id = edge.attribute(name)?;
            topology.find(id).ok_or_else(|| format!("{name} {} is not a node; add it", quoted(id)))
        };
        let (from, to) = (end("source").map_err(fault)?, end("target").map_err(fault)?);
        if from == to {
            notes.add("loop", || format!("{file}:{line}: a link from a router to itself is left out"));
            continue;
        }
        if speed.is_none() {
            notes.add("speed", || {
                format!("{file}:{line}: a link has no speed and is given {assumed}, {reason}")
            });
        }
        if joined.contains(&(from, to)) {
            notes.add("parallel", || {
                format!("{file}:{line}: a parallel link is kept, with a port of its own")
            });
        }
        let metric = edge.metric().map_err(fault)?;
        let directed = edge.attribute("directed").is_ok_and(|directed| directed == "true");
        for (from, to) in [(from, to), (to, from)].into_iter().take(if directed { 1 } else { 2 }) {
            joined.insert((from, to));
            topology.connect(from, to, metric, speed.unwrap_or(assumed));
        }
        check_size(&topology).map_err(fault)?;
    }
    Ok(topology)
}

impl Element {
    fn attribute(&self, name: &str) -> std::result::Result<&str, String> {
        let value = self.attributes.get(name).map(String::as_str);
        value.ok_or_else(|| format!("this element has no attribute {name}; add one"))
    }

    fn datum(&self, name: &str) -> Option<&str> {
        self.data.get(name).map(|text| text.trim()).filter(|text| !text.is_empty())
    }

    fn speed(&self) -> std::result::Result<Option<Rate>, String> {
        let bps = match (self.datum("linkspeedraw"), self.datum("linkspeed"), self.datum("linkspeedunits")) {
            (Some(raw), ..) => Some(parse_amount(raw).map_err(|fault| format!("LinkSpeedRaw: {fault}"))?),
            // This one is free text, such as a range of speeds.
            (None, Some(speed), Some(units)) => parse_rate(&format!("{speed}{units}bit")).ok(),
            _ => None,
        };
        Ok(bps.map(Rate::from_f64).filter(|speed| !speed.is_zero()))
    }

    fn metric(&self) -> std::result::Result<u32, String> {
        let Some(text) = self.datum("metric") else { return Ok(1) };
        let metric = text.parse().ok().filter(|&metric| metric > 0);
        metric.ok_or_else(|| format!("metric: {} is not a whole number from 1", quoted(text)))
    }
}

/// What has been read of a document so far.
#[derive(Default)]
struct Document {
    elements: Vec<Element>,
    /// The name of each key.
    keys: Values,
    directed: bool,
    /// Whether the last element is still open, and the name of the datum that is open within it.
    in_element: bool,
    datum: Option<&'static str>,
    complete: bool,
}

fn elements(file: &str, text: &str) -> Result<Vec<Element>> {
    let (mut reader, mut document) = (Reader::from_str(text), Document::default());
    reader.config_mut().expand_empty_elements = true;
    let (mut line, mut counted) = (1, 0);
    loop {
        let event = reader.read_event();
        let position = (reader.buffer_position() as usize).clamp(counted, text.len());
        line += memchr::memchr_iter(b'\n', &text.as_bytes()[counted..position]).count();
        counted = position;
        let fault = |error| Error::at(file, line, format!("this is not valid XML: {error}; export it again"));
        match event.map_err(fault)? {
            Event::Start(tag) => document.open(&tag, line).map_err(fault)?,
            Event::End(tag) => document.close(tag.local_name().as_ref()),
            Event::Text(text) => document.append(&text),
            Event::CData(text) => document.append(&text),
            Event::GeneralRef(name) => {
                let reference = format!("&{};", &*name);
                document
                    .append(&quick_xml::escape::unescape(&reference).map_err(|error| fault(error.into()))?);
            }
            Event::Eof if document.complete => return Ok(document.elements),
            Event::Eof => {
                return Err(Error::at(file, line, "there is no </graphml>; is the file cut short?"));
            }
            _ => {}
        }
        if document.elements.len() > MAX_ROUTERS + MAX_EDGES {
            let limit = format!("replay takes at most {MAX_ROUTERS} routers and {MAX_EDGES} directed links");
            return Err(Error::at(file, line, format!("{limit}; replay one area at a time")));
        }
    }
}

impl Document {
    fn open(&mut self, tag: &BytesStart, line: usize) -> quick_xml::Result<()> {
        let mut attributes = Values::default();
        for attribute in tag.attributes() {
            let attribute = attribute?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0)?;
            attributes.insert(attribute.key.as_ref().to_lowercase(), value.into_owned());
        }
        match tag.local_name().as_ref() {
            "key" => self.keys.extend(attributes.remove("id").zip(attributes.remove("attr.name"))),
            "graph" => self.directed = attributes.get("edgedefault").is_some_and(|it| it == "directed"),
            "data" if self.in_element => {
                let key = attributes.get("key");
                self.datum = key.and_then(|key| {
                    let name = self.keys.get(key).unwrap_or(key);
                    DATA.into_iter().find(|known| known.eq_ignore_ascii_case(name))
                });
            }
            name @ ("node" | "edge") => {
                attributes.entry("directed".into()).or_insert_with(|| self.directed.to_string());
                self.elements.push(Element {
                    line,
                    is_edge: name == "edge",
                    attributes,
                    data: Values::default(),
                });
                self.in_element = true;
            }
            _ => {}
        }
        Ok(())
    }

    fn close(&mut self, name: &str) {
        match name {
            "data" => self.datum = None,
            "node" | "edge" => self.in_element = false,
            "graphml" => self.complete = true,
            _ => {}
        }
    }

    fn append(&mut self, text: &str) {
        if let Some((element, name)) = self.elements.last_mut().zip(self.datum) {
            element.data.entry(name.into()).or_default().push_str(text);
        }
    }
}
