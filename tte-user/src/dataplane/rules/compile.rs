//! Turns rules into the words that [`tte_ebpf::classifier`] describes.

use std::net::IpAddr;

use bytemuck::Pod;
use rustc_hash::FxHashMap;
use tte_core::rules::{Actions, Filter, MAX_RULES, Pattern};
use tte_core::units::{PathId, Rate};
use tte_ebpf::classifier::{self, Action, Dimension, Effect, Header, MAX_ENTRIES, TIMETABLE_WORDS, words};

use super::axis::{self, Axis, Demand};
use super::{RuleId, TIMETABLES};

const PAGE: usize = 256;

const _: () = assert!(MAX_RULES <= MAX_ENTRIES);

/// A rule at one place in the order. It must have passed [`tte_core::rules::Rule::check`].
#[derive(Clone, Copy, Debug)]
pub struct RuleEntry<'a> {
    /// Whose counters and limits it uses.
    pub id: RuleId,
    pub filter: &'a Filter,
    pub actions: &'a Actions,
    /// The path that stands for the target of its redirect.
    pub path: Option<PathId>,
}

/// A TCP session of this machine that no rule may touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OwnSession {
    /// This machine connects to a peer's port.
    To { peer: IpAddr, port: u16 },
    /// A peer, or anybody, connects to a port of this machine.
    From { peer: Option<IpAddr>, port: u16 },
}

pub struct Compiled {
    pub words: Vec<u64>,
    /// Where the room for timetables begins.
    pub timetables: u32,
}

pub fn compile(entries: &[RuleEntry<'_>], sessions: &[OwnSession]) -> Compiled {
    let axes = axis::demands(entries.iter().map(|entry| entry.filter));
    let header = Header {
        dimensions: axes.len() as u16,
        sessions: sessions.len() as u16,
        actions: 1 + axes.len() as u32 + sessions.len() as u32 * words::<classifier::Session>(),
    };
    let mut set =
        Builder { words: vec![0; 1 + axes.len()], entries: entries.len(), known: FxHashMap::default() };
    set.words[0] = bytemuck::must_cast(header);
    set.append(&sessions.iter().map(session).collect::<Vec<_>>());
    set.append(&entries.iter().map(action).collect::<Vec<_>>());
    let timetables = set.append(&[0u64; (TIMETABLES * TIMETABLE_WORDS) as usize]);
    for (index, (axis, demands)) in axes.iter().enumerate() {
        set.words[1 + index] = bytemuck::must_cast(set.dimension(*axis, demands));
    }
    Compiled { words: set.words, timetables }
}

/// A bit for each of `entries`, after a word that says which of the others are not zero.
pub fn row(entries: impl IntoIterator<Item = usize>, len: usize) -> Vec<u64> {
    let mut row = vec![0; 1 + len.div_ceil(64)];
    entries.into_iter().for_each(|entry| row[1 + entry / 64] |= 1 << (entry % 64));
    summarise(&mut row);
    row
}

fn summarise(row: &mut [u64]) {
    row[0] = row[1..].iter().rev().fold(0, |summary, &word| summary << 1 | u64::from(word != 0));
}

struct Builder {
    words: Vec<u64>,
    entries: usize,
    /// Where each row and page is, since most recur.
    known: FxHashMap<Vec<u64>, u32>,
}

impl Builder {
    fn append<T: Pod>(&mut self, values: &[T]) -> u32 {
        let at = self.words.len() as u32;
        self.words.extend(bytemuck::cast_slice::<T, u8>(values).chunks(8).map(|bytes| {
            let mut word = [0; 8];
            word[..bytes.len()].copy_from_slice(bytes);
            u64::from_ne_bytes(word)
        }));
        at
    }

    fn intern(&mut self, words: &[u64]) -> u32 {
        self.known.get(words).copied().unwrap_or_else(|| {
            let at = self.words.len() as u32;
            self.words.extend(words);
            self.known.insert(words.to_vec(), at);
            at
        })
    }

    fn dimension(&mut self, axis: Axis, demands: &FxHashMap<Demand<'_>, Vec<usize>>) -> Dimension {
        let runs = self.sweep(axis, demands);
        let mut directory = Vec::new();
        let (mut run, mut plain) = (0, None);
        for first in (0..1 << axis.bits).step_by(PAGE) {
            // Most pages of a wide field lie within one run.
            let is_plain = runs[run].0 >= first + PAGE as u32;
            let page =
                plain.filter(|&(of, _)| is_plain && of == run).map(|(_, page)| page).unwrap_or_else(|| {
                    let mut page = [0u64; PAGE / 2];
                    for (value, row) in (first..).zip(bytemuck::cast_slice_mut::<u64, u32>(&mut page)) {
                        run += usize::from(value >= runs[run].0);
                        *row = runs[run].1;
                    }
                    2 * self.intern(&page)
                });
            plain = is_plain.then_some((run, page));
            directory.push(page);
        }
        let Axis { offset, bits, or_next, .. } = axis;
        Dimension {
            directory: 2 * self.append(&directory),
            offset: offset as u8,
            bits: bits as u8,
            or_next: or_next.into(),
        }
    }

    /// The runs of values that satisfy the same rules: where each ends, and its row.
    fn sweep(&mut self, axis: Axis, demands: &FxHashMap<Demand<'_>, Vec<usize>>) -> Vec<(u32, u32)> {
        let mut edges: Vec<(u32, &[usize])> = Vec::new();
        let mut current = row(0..self.entries, self.entries);
        let toggle = |row: &mut [u64], entries: &[usize]| {
            entries.iter().for_each(|it| row[1 + it / 64] ^= 1 << (it % 64))
        };
        for (demand, entries) in demands {
            toggle(&mut current, entries);
            let ranges = demand.ranges(axis.bits).into_iter();
            edges.extend(ranges.flat_map(|range| [range.start, range.end]).map(|edge| (edge, &entries[..])));
        }
        edges.push((u32::MAX, &[]));
        edges.sort_unstable_by_key(|&(edge, _)| edge);
        let mut runs = Vec::new();
        for edges in edges.chunk_by(|a, b| a.0 == b.0) {
            if edges[0].0 != 0 {
                summarise(&mut current);
                runs.push((edges[0].0, self.intern(&current)));
            }
            edges.iter().for_each(|(_, entries)| toggle(&mut current, entries));
        }
        runs
    }
}

fn session(session: &OwnSession) -> classifier::Session {
    let (peer, port, listening) = match *session {
        OwnSession::To { peer, port } => (Some(peer), port, 0),
        OwnSession::From { peer, port } => (peer, port, 1),
    };
    let peer = peer.map_or(0, |peer| Pattern::align_ip(peer.to_canonical()));
    classifier::Session { peer: bytemuck::must_cast(peer.to_be_bytes()), port: port.into(), listening }
}

fn action(entry: &RuleEntry<'_>) -> Action {
    let actions = entry.actions;
    let limits = [actions.rate_limit.map(Rate::bps), actions.packet_limit];
    let discards = actions.discard || limits.contains(&Some(0));
    let flags = [
        (Effect::DISCARDS, discards),
        (Effect::LIMITS, limits != [None; 2]),
        (Effect::MARKS, actions.mark.is_some()),
        (Effect::CONTINUES, actions.continues && !discards),
        (Effect::NEEDS_TAGS, entry.filter.conditions.keys().any(|field| axis::is_tag(*field))),
    ];
    let effect = Effect {
        state: entry.id.states().start,
        path: entry.path.map_or(0, |path| path.0 as u16),
        dscp: actions.mark.unwrap_or(0),
        flags: flags.into_iter().filter(|&(_, set)| set).map(|(flag, _)| flag).sum(),
    };
    let [bits, packets] = limits.map(Option::unwrap_or_default);
    Action { effect, bits, packets }
}
