//! Decides what to ask a daemon, and keeps its answers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use tte_core::ospf::{Database, LsaKey, LsaKind, Neighbor, Version};
use tte_core::units::Time;

use super::{Header, Listed, Query, Scope, Status, Total};

/// tte hears a packet at the same time as the daemon, which may need a while. One that the daemon refuses is given up.
const RETRIES: [Duration; 5] = [ms(2), ms(10), ms(50), ms(250), ms(1250)];
/// Beyond this many new LSAs, or one in twenty, it is cheaper to read all of their kind.
const FEW: usize = 64;
/// New LSAs beyond this number are not kept apart.
const MAX_WANTED: usize = 100_000;
/// A daemon is left alone for this many times as long as it took to list all LSAs of a kind.
const REST_FACTOR: u32 = 4;
/// The same, where only its totals say that something was missed.
const AUDIT_REST_FACTOR: u32 = 200;
/// Totals differ for a moment whenever an LSA is on its way, so they must differ this many times in a row.
const MISMATCHES: u32 = 5;
/// FRR keeps a flushed LSA for a minute or so.
const FLUSHED_FOR: Duration = Duration::from_secs(300);

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// The copy of one daemon's database.
#[derive(Debug)]
pub struct Mirror {
    database: Database,
    kinds: BTreeMap<LsaKind, Kind>,
    has_changed: bool,
}

/// What is known of the LSAs of one kind.
#[derive(Debug, Default)]
struct Kind {
    held: BTreeMap<LsaKey, Header>,
    /// When each of them that is flushed was last listed.
    flushed: BTreeMap<LsaKey, Time>,
    /// Those that were heard, and are not held yet.
    wanted: BTreeMap<LsaKey, Wanted>,
    /// Whether all are to be read.
    is_stale: bool,
    /// When all were last read, and how long that took.
    last_read: Option<(Time, Duration)>,
    /// How many more the daemon counts than it lists. ospf6d counts unknown LSAs among the externals.
    unlisted: Option<u64>,
    mismatches: u32,
}

#[derive(Debug)]
struct Wanted {
    header: Header,
    due: Time,
    tries: usize,
}

impl Mirror {
    /// An empty one, for a daemon with this `status`.
    pub fn new(version: Version, status: &Status) -> Self {
        let (router_id, preference) = (status.router_id, status.preference);
        let database =
            Database { version, router_id, preference, neighbors: Vec::new(), lsas: BTreeMap::new() };
        let kinds = Query::kinds(version).map(|kind| (kind, Kind { is_stale: true, ..Kind::default() }));
        Self { database, kinds: kinds.into(), has_changed: false }
    }

    /// The database, once every kind has been read and this router is in it.
    pub fn database(&self) -> Option<&Database> {
        let has_own =
            || self.database.of_kind(LsaKind::Router).any(|(key, _)| key.router == self.database.router_id);
        (self.kinds.values().all(|kind| kind.last_read.is_some()) && has_own()).then_some(&self.database)
    }

    pub fn router_id(&self) -> Ipv4Addr {
        self.database.router_id
    }

    /// Whether the database has changed in more than sequence numbers since the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    pub fn set_neighbors(&mut self, neighbors: Vec<Neighbor>) {
        self.has_changed |= neighbors != self.database.neighbors;
        self.database.neighbors = neighbors;
    }

    /// Takes the header of an LSA that was flooded or acknowledged. It is only a reason to ask, since nothing has checked it.
    pub fn hear(&mut self, header: Header, now: Time) {
        let Some(kind) = self.kinds.get_mut(&header.key.kind).filter(|kind| !kind.covers(&header)) else {
            return;
        };
        if kind.wanted.len() >= MAX_WANTED {
            kind.is_stale = true;
        } else if kind.wanted.get(&header.key).is_none_or(|known| known.header != header) {
            kind.wanted.insert(header.key, Wanted { header, due: now, tries: 0 });
        }
    }

    /// Notes that packets were lost before they could be heard.
    pub fn miss(&mut self) {
        self.kinds.values_mut().for_each(|kind| kind.is_stale = true);
    }

    /// Holds the copy against the daemon's totals. Call it about once a second.
    pub fn audit(&mut self, status: &Status, now: Time) {
        self.has_changed |=
            std::mem::replace(&mut self.database.preference, status.preference) != status.preference;
        for (name, kind) in &mut self.kinds {
            let gone = kind.flushed.extract_if(.., |_, listed| now - *listed > FLUSHED_FOR);
            gone.for_each(|(key, _)| _ = kind.held.remove(&key));
            let Some(((read, took), &total)) = kind.last_read.zip(status.totals.get(name)) else { continue };
            kind.mismatches = if kind.agrees_with(total) { 0 } else { kind.mismatches + 1 };
            kind.is_stale |= kind.mismatches >= MISMATCHES && now - read >= took * AUDIT_REST_FACTOR;
        }
    }

    /// What to ask now: a few queries for the most urgent kind.
    pub fn queries(&self, now: Time) -> Vec<Query> {
        let of_kind = |(&name, kind): (&LsaKind, &Kind)| {
            let queries: BTreeSet<_> = if kind.needs_all() {
                (kind.rests_until() <= now)
                    .then_some(Query { kind: name, scope: Scope::All })
                    .into_iter()
                    .collect()
            } else {
                let due = kind.wanted.iter().filter(|(_, wanted)| wanted.due <= now).take(FEW);
                due.map(|(key, _)| Query::finding(self.database.version, key)).collect()
            };
            (!queries.is_empty()).then(|| queries.into_iter().collect())
        };
        self.kinds.iter().find_map(of_kind).unwrap_or_default()
    }

    /// When there will next be something to ask.
    pub fn deadline(&self) -> Time {
        let of_kind = |kind: &Kind| match kind.needs_all() {
            true => Some(kind.rests_until()),
            false => kind.wanted.values().map(|wanted| wanted.due).min(),
        };
        self.kinds.values().filter_map(of_kind).min().unwrap_or(Time::MAX)
    }

    /// Takes the LSAs that a query has `listed`, which was `asked` at one time and answered `now`. Returns whether any has
    /// changed.
    pub fn take_answer(&mut self, query: Query, listed: Vec<Listed>, asked: Time, now: Time) -> bool {
        let Some(kind) = self.kinds.get_mut(&query.kind) else { return false };
        let (lsas, mut has_changed) = (&mut self.database.lsas, false);
        let mut gone: BTreeSet<_> = keys_of(&kind.held, query).collect();
        for Listed { header, body } in listed.into_iter().filter(|it| query.covers(&it.header.key)) {
            gone.remove(&header.key);
            kind.held.insert(header.key, header);
            if header.is_flushed {
                kind.flushed.insert(header.key, now)
            } else {
                kind.flushed.remove(&header.key)
            };
            has_changed |= lsas.get(&header.key) != body.as_ref();
            match body {
                Some(body) => lsas.insert(header.key, body),
                None => lsas.remove(&header.key),
            };
        }
        for key in gone {
            kind.held.remove(&key);
            kind.flushed.remove(&key);
            has_changed |= lsas.remove(&key).is_some();
        }
        keys_of(&kind.wanted, query).collect::<Vec<_>>().into_iter().for_each(|key| kind.settle(key, now));
        if query.scope == Scope::All {
            has_changed |= kind.last_read.replace((now, now - asked)).is_none();
            (kind.is_stale, kind.unlisted, kind.mismatches) = (false, None, 0);
        }
        self.has_changed |= has_changed;
        has_changed
    }
}

impl Kind {
    fn covers(&self, heard: &Header) -> bool {
        self.held.get(&heard.key).map_or(heard.is_flushed, |held| held.covers(heard))
    }

    fn needs_all(&self) -> bool {
        self.is_stale || self.wanted.len() > FEW.max(self.held.len() / 20)
    }

    fn rests_until(&self) -> Time {
        self.last_read.map_or(Time::ZERO, |(read, took)| read + (took * REST_FACTOR).max(RETRIES[1]))
    }

    /// Ends the wait for an LSA that has been asked for, or sets the next try.
    fn settle(&mut self, key: LsaKey, now: Time) {
        let Some(Wanted { header, tries, .. }) = self.wanted.remove(&key) else { return };
        if let Some(&wait) = RETRIES.get(tries).filter(|_| !self.covers(&header)) {
            self.wanted.insert(key, Wanted { header, due: now + wait, tries: tries + 1 });
        }
    }

    /// The daemon forgets flushed LSAs in silence, so while there are any, only the count can be compared.
    fn agrees_with(&mut self, Total { count, checksum }: Total) -> bool {
        let (held, flushed) = (self.held.len() as u64, self.flushed.len() as u64);
        let unlisted =
            *self.unlisted.get_or_insert(if checksum.is_none() { count.saturating_sub(held) } else { 0 });
        let sum = || self.held.values().fold(0_u32, |sum, it| sum.wrapping_add(it.checksum.into()));
        (held - flushed..=held).contains(&count.wrapping_sub(unlisted))
            && (flushed > 0 || checksum.is_none_or(|it| it == sum()))
    }
}

/// The keys of `map` that `query` covers.
fn keys_of<T>(map: &BTreeMap<LsaKey, T>, query: Query) -> impl Iterator<Item = LsaKey> {
    let id = match query.scope {
        Scope::Id(id) | Scope::One { id, .. } => Some(id),
        Scope::All | Scope::Router(_) => None,
    };
    let keys =
        map.range(LsaKey::first(query.kind, id.unwrap_or(Ipv4Addr::UNSPECIFIED))..).map(|(&key, _)| key);
    keys.take_while(move |key| id.is_none_or(|id| key.id == id)).filter(move |key| query.covers(key))
}
