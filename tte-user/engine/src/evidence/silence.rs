//! Which destinations answer in each place, and which have stopped.
//!
//! The timeout of a handshake counts against a path only if its service has answered lately. So the targets of a scan,
//! the forged senders of a flood and a server that is down say nothing of the path.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};
use tte_core::control::{Arrivals, Silence};
use tte_core::units::{PathId, Time};

use super::connections::{Activity, Arrival, Place, Progress};

/// How long an answer is remembered, and how many are.
const MEMORY: Duration = Duration::from_secs(10);
const MAX_SERVICES: usize = 1 << 16;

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

/// What the connections of one place show.
#[derive(Clone, Copy, Default)]
pub struct Answers {
    /// The destinations that answer.
    pub answering: u32,
    pub silence: Silence,
    pub arrivals: Arrivals,
}

/// A connection that gets no answer on a backup, by its hash.
pub type Stalled = (PathId, u32);

/// When each service last completed a handshake, in any place.
#[derive(Default)]
pub struct Services(FxHashMap<Service, Time>);

impl Services {
    pub fn review(&mut self, activities: &[Activity], now: Time) -> (BTreeMap<Place, Answers>, Vec<Stalled>) {
        self.remember(activities, now);
        let answered =
            activities.iter().filter(|it| matches!(it.progress, Progress::Answered | Progress::Opened));
        let answering: FxHashSet<_> = answered.map(|it| (it.place, it.destination)).collect();
        let anywhere: FxHashSet<_> = answering.iter().map(|&(_, destination)| destination).collect();
        let mut places = BTreeMap::<Place, Answers>::new();
        answering.iter().for_each(|&(place, _)| places.entry(place).or_default().answering += 1);

        let (waiting, mut silent, mut stalled) = (self.waiting(activities), FxHashSet::default(), Vec::new());
        for &(it, times) in waiting.iter().filter(|(it, _)| !answering.contains(&(it.place, it.destination)))
        {
            let silence = &mut places.entry(it.place).or_default().silence;
            silence.connections += 1;
            silence.timeouts = times.max(silence.timeouts);
            if silent.insert((it.place, it.destination)) {
                silence.destinations += 1;
                silence.answering_elsewhere += u32::from(anywhere.contains(&it.destination));
            }
        }
        for (it, times) in waiting {
            let (answers, is_new) =
                (places.entry(it.place).or_default(), it.arrival == Some(Arrival::Unanswered));
            let is_one_dead_destination = answers.silence.destinations == 1
                && answers.answering > 0
                && !anywhere.contains(&it.destination);
            answers.arrivals.unanswered += u32::from(is_new && !is_one_dead_destination);
            if let Place::Path(path) = it.place {
                stalled.extend((is_new || times > 1).then_some((path, it.connection)));
            }
        }
        for (place, arrival) in activities.iter().filter_map(|it| Some((it.place, it.arrival?))) {
            let arrivals = &mut places.entry(place).or_default().arrivals;
            match arrival {
                Arrival::Answered => arrivals.answered += 1,
                Arrival::Survived => arrivals.survived += 1,
                Arrival::Reset => arrivals.reset += 1,
                Arrival::Unanswered => {}
            }
        }
        (places, stalled)
    }

    fn remember(&mut self, activities: &[Activity], now: Time) {
        self.0.retain(|_, answered| now - *answered < MEMORY);
        for service in
            activities.iter().filter(|it| it.progress == Progress::Opened).map(|it| Service::of(it, true))
        {
            if self.0.len() < MAX_SERVICES || self.0.contains_key(&service) {
                self.0.insert(service, now);
            }
        }
    }

    /// The connections that time out although their service should answer, each with its timeouts in a row.
    fn waiting<'a>(&self, activities: &'a [Activity]) -> Vec<(&'a Activity, u8)> {
        // Answers less timeouts, on the links themselves.
        let mut at_home = FxHashMap::<Service, i32>::default();
        for it in activities.iter().filter(|it| matches!(it.place, Place::Link(_))) {
            let mut count =
                |is_handshake, score| *at_home.entry(Service::of(it, is_handshake)).or_default() += score;
            match it.progress {
                Progress::Answered => count(false, 1),
                Progress::Opened => [false, true].into_iter().for_each(|kind| count(kind, 1)),
                Progress::TimedOut { is_handshake, .. } => count(is_handshake, -1),
                Progress::Unknown => {}
            }
        }
        let waiting = |it: &'a Activity| {
            let Progress::TimedOut { times, is_handshake } = it.progress else { return None };
            let service = Service::of(it, is_handshake);
            let is_down =
                matches!(it.place, Place::Path(_)) && at_home.get(&service).is_some_and(|&score| score < 0);
            (!is_down && (!is_handshake || self.0.contains_key(&service))).then_some((it, times))
        };
        activities.iter().filter_map(waiting).collect()
    }
}
