//! The thread that computes backups from the feed's topology.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tte_core::backups::{Catalogue, HoldDown, IgpBackups, Listing, NextHop, Surroundings};
use tte_core::config::Supplier;
use tte_core::residual::Prices;
use tte_core::tunnel::Tunnel;
use tte_core::units::Time;

use super::{Brief, Mailbox, PortLoad, Supply};
use crate::feeds::{Load, Snapshot};

/// What the loop tells the thread.
pub(super) enum News {
    Brief(Arc<Brief>),
    Quote(Quote),
}

/// What the ports would charge a link that needs room.
pub(super) struct Quote {
    /// That of the catalogue by whose ports the prices go.
    pub listing: Arc<Listing>,
    pub ifindex: u32,
    pub prices: Prices,
    pub in_use: Vec<(NextHop, Tunnel)>,
}

/// What has been worked out for one shape of the topology.
struct Work {
    generation: u64,
    backups: IgpBackups,
    surroundings: Surroundings,
    catalogue: Arc<Catalogue>,
    hold_down: HoldDown,
}

/// Runs until the loop ends. However much news there is, it works only on the latest.
pub(super) fn run(news: &Receiver<News>, mailbox: &Mailbox) {
    let (mut latest, mut work, started) = (None, None::<Work>, Instant::now());
    let now = || Time::ZERO + started.elapsed();
    loop {
        let due = work.as_ref().and_then(|work| work.hold_down.due());
        let first = match news.recv_timeout(due.map_or(Duration::MAX, |due| due - now())) {
            Err(RecvTimeoutError::Disconnected) => return,
            first => first.ok(),
        };
        let mut quotes = BTreeMap::new();
        for item in first.into_iter().chain(news.try_iter()) {
            match item {
                News::Brief(brief) => latest = Some(brief),
                News::Quote(quote) => drop(quotes.insert(quote.ifindex, quote)),
            }
        }
        let Some(brief) = &latest else { continue };
        match Work::update(work.take(), brief, quotes.into_values(), now()) {
            Ok(done) => {
                let Work { hold_down, catalogue, surroundings, .. } = work.insert(done);
                let stock = Ok(hold_down.offer(catalogue, &surroundings.protected, now()));
                mailbox.post(Supplier::Igp, Supply { stock, loads: loads(&brief.snapshot) });
            }
            Err(cause) => mailbox.withdraw(Supplier::Igp, cause),
        }
        mailbox.answer(brief.edition);
    }
}

impl Work {
    fn update(
        old: Option<Self>,
        brief: &Brief,
        quotes: impl Iterator<Item = Quote>,
        now: Time,
    ) -> Result<Self, String> {
        let Snapshot { learnt, own, generation, distrust, .. } = &*brief.snapshot;
        let surroundings = brief.surroundings(Supplier::Igp);
        if surroundings.protected.is_empty() {
            return Err("none of its links exists".into());
        }
        // The feed has a warning of its own, whose cause changes several times as it starts.
        if distrust.is_some() {
            return Err("the topology is not trusted; `tte show topology` says why".into());
        }
        let own = own.ok_or("this router is not in the topology; set router in [igp] or [bgp]")?;
        let (mut backups, is_current, catalogue, hold_down) = match old {
            Some(old) if old.generation == *generation => {
                (old.backups, old.surroundings == surroundings, old.catalogue, old.hold_down)
            }
            old => {
                let mut backups = IgpBackups::new(&learnt.topology, learnt.ipv6.as_deref(), own);
                let old = old.inspect(|old| backups.inherit(&old.backups));
                let mut hold_down = old.map_or_else(|| HoldDown::new(now), |old| old.hold_down);
                hold_down.note_change(now);
                (backups, false, Arc::default(), hold_down)
            }
        };
        let mut is_repriced = false;
        for quote in quotes.filter(|quote| Arc::ptr_eq(&quote.listing, &catalogue.listing)) {
            is_repriced |= backups.reprice(quote.ifindex, &quote.prices, &quote.in_use);
        }
        let new = (is_repriced || !is_current).then(|| backups.catalogue(&surroundings));
        let catalogue = new.filter(|new| *new != *catalogue).map_or(catalogue, Arc::new);
        Ok(Self { generation: *generation, backups, surroundings, catalogue, hold_down })
    }
}

pub(super) fn loads(snapshot: &Snapshot) -> Vec<PortLoad> {
    let fresh = |(port, _)| match snapshot.load(port) {
        Load::Fresh { rate, heard } => Some(PortLoad { port, load: rate, heard }),
        Load::Unknown | Load::Stale => None,
    };
    snapshot.topology().ports().filter_map(fresh).collect()
}
