//! REPETITA graphs: a list of nodes, then one of directed edges with weights and capacities in kbit/s.

use tte_core::text::quoted;
use tte_core::topology::{Router, Topology};
use tte_core::units::{Rate, RouterId};

use super::{Place, check_size, place};
use crate::input::{Notes, parse_amount};
use crate::network::demand::{KILOBIT, section_count, words};
use crate::{Error, Result};

const EDGE_COLUMNS: &str = "label src dest weight bw delay";

/// A list whose length is declared above it.
struct Section {
    keyword: &'static str,
    line: usize,
    declared: usize,
    found: usize,
}

pub(super) fn read(file: &str, text: &str, notes: &mut Notes, places: &mut Vec<Place>) -> Result<Topology> {
    let (mut topology, mut sections) = (Topology::default(), Vec::<Section>::new());
    let text = text.replace("\r\n", "\n");
    for (line, row) in (1..).zip(text.split(['\n', '\r'])) {
        let words = words(row);
        let fault = |message| Error::at(file, line, message);
        let Some(first) = words.first().filter(|first| !first.starts_with('#')) else { continue };
        let next = ["NODES", "EDGES"].get(sections.len()).copied();
        if let Some((keyword, declared)) = next.and_then(|it| Some((it, section_count(row, it)?))) {
            sections.last().map_or(Ok(()), |section| section.check(file))?;
            sections.push(Section { keyword, line, declared, found: 0 });
            continue;
        }
        let Some(section) = sections.last_mut() else { continue };
        let numbers = words[1..].iter().any(|word| word.parse::<f64>().is_ok());
        if section.found == 0 && first.eq_ignore_ascii_case("label") && !numbers {
            continue;
        }
        section.found += 1;
        if section.keyword == "NODES" {
            places.push(place(words.get(1).copied(), words.get(2).copied()));
            let id = topology.routers().len().to_string();
            topology.add_router(Router { name: Some((*first).into()), ..Router::new(id) });
        } else if !add_edge(&mut topology, &words).map_err(fault)? {
            notes.add("loop", || format!("{file}:{line}: a link from a router to itself is left out"));
        }
        check_size(&topology).map_err(fault)?;
    }
    match &sections[..] {
        [_, edges] => edges.check(file).map(|()| topology),
        [_] => {
            Err(Error::new(file, "there is no line EDGES with the number of links; is the file cut short?"))
        }
        _ => Err(Error::new(
            file,
            "this is not a topology; give a REPETITA graph (NODES, then EDGES) or GraphML",
        )),
    }
}

impl Section {
    fn check(&self, file: &str) -> Result<()> {
        let Self { keyword, line, declared, found } = *self;
        if declared == found {
            return Ok(());
        }
        let message = format!("{keyword} {declared} is followed by {found}; correct the number or the list");
        Err(Error::at(file, line, message))
    }
}

/// Returns whether the edge joins two routers.
fn add_edge(topology: &mut Topology, words: &[&str]) -> std::result::Result<bool, String> {
    let ([_, from, to, weight, capacity] | [_, from, to, weight, capacity, _]) = *words else {
        return Err(format!("{} is not a link; write {EDGE_COLUMNS}", quoted(&words.join(" "))));
    };
    let routers = topology.routers().len();
    let router = |word: &str| {
        let index = word.parse().ok().filter(|&index| index < routers).map(RouterId::from_index);
        index.ok_or_else(|| format!("{} is not a node; the {routers} nodes count from 0", quoted(word)))
    };
    let (from, to) = (router(from)?, router(to)?);
    let whole = |weight: &f64| weight.fract() == 0.0 && (1.0..=f64::from(u32::MAX)).contains(weight);
    let metric = weight.parse().ok().filter(whole);
    let metric = metric.ok_or_else(|| format!("weight: {} is not a whole number from 1", quoted(weight)))?;
    let capacity = parse_amount(capacity).map_err(|fault| format!("bw, in kbit/s: {fault}"))?;
    if from != to {
        topology.connect(from, to, metric as u32, Rate::from_f64(capacity * KILOBIT));
    }
    Ok(from != to)
}
