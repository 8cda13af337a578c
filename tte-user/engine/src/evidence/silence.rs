//! Which destinations answer in each place, and which have stopped.
//!
//! The timeout of a handshake counts against a path only if its service has answered lately. So the targets of a scan,
//! the forged senders of a flood and a server that is down say nothing of the path.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};
use tte_core::control::Silence;
use tte_core::units::Time;

use super::connections::{Activity, Place, Progress};

/// How long an answer is remembered, and how many are.
const MEMORY: Duration = Duration::from_secs(10);
const MAX_SERVICES: usize = 1 << 16;
/// Congestion seldom makes a connection time out so often in a row.
const LASTING: u8 = 3;

/// A flooded server answers its established connections and no handshakes, so those are two services.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Service {
    destination: u32,
    port: u16,
    is_handshake: bool,
}

impl Service {
    fn of(&Activity { destination, port, .. }: &Activity, is_handshake: bool) -> Self {
        Self { destination, port, is_handshake }
    }
}

/// When each service last completed a handshake, in any place.
#[derive(Default)]
pub struct Services(FxHashMap<Service, Time>);

impl Services {
    /// Returns for each place how many destinations answer, and what has stopped.
    pub fn review(&mut self, activities: &[Activity], now: Time) -> BTreeMap<Place, (u32, Silence)> {
        self.0.retain(|_, answered| now - *answered < MEMORY);
        let (mut answering, mut anywhere) = (FxHashSet::default(), FxHashSet::default());
        // Answers less timeouts, on the links themselves.
        let mut at_home = FxHashMap::<Service, i32>::default();
        for it in activities {
            let (kinds, score): (&[bool], i32) = match it.progress {
                Progress::Answered => (&[false], 1),
                Progress::Opened => (&[false, true], 1),
                Progress::TimedOut { is_handshake: false, .. } => (&[false], -1),
                Progress::TimedOut { is_handshake: true, .. } => (&[true], -1),
                Progress::Unknown => continue,
            };
            for service in kinds.iter().map(|&kind| Service::of(it, kind)) {
                if matches!(it.place, Place::Link(_)) {
                    *at_home.entry(service).or_default() += score;
                }
                if score > 0
                    && service.is_handshake
                    && (self.0.len() < MAX_SERVICES || self.0.contains_key(&service))
                {
                    self.0.insert(service, now);
                }
            }
            if score > 0 {
                answering.insert((it.place, it.destination));
                anywhere.insert(it.destination);
            }
        }

        let mut places = BTreeMap::<Place, (u32, Silence)>::new();
        answering.iter().for_each(|&(place, _)| places.entry(place).or_default().0 += 1);
        let mut silent = FxHashMap::<(Place, u32), u8>::default();
        for it in activities.iter().filter(|it| !answering.contains(&(it.place, it.destination))) {
            let Progress::TimedOut { times, is_handshake } = it.progress else { continue };
            let service = Service::of(it, is_handshake);
            let is_down =
                matches!(it.place, Place::Path(_)) && at_home.get(&service).is_some_and(|&score| score < 0);
            if (!is_handshake || self.0.contains_key(&service)) && !is_down {
                places.entry(it.place).or_default().1.connections += 1;
                let most = silent.entry((it.place, it.destination)).or_default();
                *most = times.max(*most);
            }
        }
        for ((place, destination), times) in silent {
            let (_, silence) = places.entry(place).or_default();
            silence.destinations += 1;
            silence.answering_elsewhere += u32::from(anywhere.contains(&destination));
            silence.lasting += u32::from(times >= LASTING);
            silence.timeouts = times.max(silence.timeouts);
        }
        places
    }
}
