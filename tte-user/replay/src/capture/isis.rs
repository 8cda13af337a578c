//! The topology that the IS-IS PDUs of a capture describe.

use tte_core::config::{Igp, Learning};
use tte_core::topology::Learnt;
use tte_proto::isis::packet::Codec;
use tte_proto::isis::{Capture, Counters, Level, View};

use super::read_frames;
use crate::Result;
use crate::input::{InputFile, Notes, Progress};

#[derive(Debug, Clone)]
pub struct CapturedTopology {
    /// Its routers, links and ports.
    pub learnt: Learnt,
    /// How many LSPs and purges that comes from.
    pub records: usize,
    /// How many PDUs there were, and how many were dropped.
    pub counters: Counters,
    pub notes: Notes,
}

impl CapturedTopology {
    /// Reads pcap or pcapng. `level` overrides that of `learning`.
    ///
    /// # Errors
    /// It is neither, is damaged, or holds no IS-IS.
    pub fn read(file: &InputFile, learning: &Learning, level: Option<Level>) -> Result<Self> {
        let (igp, name, mut notes) = (learning.igp.as_ref(), file.name(), Notes::default());
        let codec = igp.map_or_else(Codec::default, Codec::with_keys_of);
        let max_lsps = igp.map_or(Igp::DEFAULT_MAX_LSPS, |igp| igp.max_lsps) as usize;
        let mut capture = Capture::new(Codec { code_points: learning.code_points, ..codec }, max_lsps);
        let mut drops = Notes::default();
        read_frames(file, &Progress::default(), &mut notes, |frame| {
            let rejection = capture.add(frame.link_type.into(), frame.data).err();
            if let Some(rejection) = rejection.filter(|rejection| !rejection.is_routine()) {
                let is_cut = frame.data.len() < frame.wire_length as usize;
                let remedy = if is_cut { "; capture whole packets, with tcpdump -s 0" } else { "" };
                drops.add(rejection.counter(), || {
                    format!("{name}: packet {} was dropped: {rejection}{remedy}", frame.number)
                });
            }
            Ok(())
        })?;
        notes.extend(drops);
        if capture.counters().received == 0 {
            return Err(file.error("it holds no IS-IS; capture with tcpdump -i INTERFACE -w FILE isis"));
        }
        let (databases, level) = (capture.databases(), level.or(igp.and_then(|igp| igp.level)));
        let router = igp.and_then(|igp| igp.router);
        let learnt = View { router, level, declared: &learning.remote_ports }.learn(databases);
        if learnt.topology.routers().len() == 0 {
            notes.add("empty", || {
                format!("{name}: no router's LSP is in it at this level; capture while an adjacency comes up")
            });
        }
        if (level, router) == (None, None)
            && [Level::One, Level::Two].iter().all(|&l| !databases[l].is_empty())
        {
            notes.add("levels", || format!("{name}: it holds both levels, and level 1 is left out"));
        }
        for &at in &learnt.unmatched {
            notes.add("unmatched", || learning.remote_ports[at].unmatched());
        }
        Ok(Self { learnt, records: databases.records(), counters: capture.counters().clone(), notes })
    }
}
