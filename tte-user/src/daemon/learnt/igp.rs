//! The thread that computes backups from the feed's topology.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::Receiver;

use tte_core::backups::{Catalogue, IgpBackups, Listing, NextHop, Surroundings};
use tte_core::config::Supplier;
use tte_core::residual::Prices;
use tte_core::tunnel::Tunnel;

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
}

/// Runs until the loop ends. However much news there is, it works only on the latest.
pub(super) fn run(news: &Receiver<News>, mailbox: &Mailbox) {
    let (mut latest, mut work) = (None, None);
    while let Ok(first) = news.recv() {
        let mut quotes = BTreeMap::new();
        for item in std::iter::once(first).chain(news.try_iter()) {
            match item {
                News::Brief(brief) => latest = Some(brief),
                News::Quote(quote) => drop(quotes.insert(quote.ifindex, quote)),
            }
        }
        let Some(brief) = &latest else { continue };
        match Work::update(work.take(), brief, quotes.into_values()) {
            Ok(done) => {
                let stock = Ok(Arc::clone(&work.insert(done).catalogue));
                mailbox.post(Supplier::Igp, Supply { stock, loads: loads(&brief.snapshot) });
            }
            Err(cause) => mailbox.withdraw(Supplier::Igp, cause),
        }
        mailbox.answer(brief.edition);
    }
}

impl Work {
    fn update(old: Option<Self>, brief: &Brief, quotes: impl Iterator<Item = Quote>) -> Result<Self, String> {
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
        let (mut backups, is_current, catalogue) = match old {
            Some(old) if old.generation == *generation => {
                (old.backups, old.surroundings == surroundings, old.catalogue)
            }
            old => {
                let mut backups = IgpBackups::new(&learnt.topology, learnt.ipv6.as_deref(), own);
                old.inspect(|old| backups.inherit(&old.backups));
                (backups, false, Arc::default())
            }
        };
        let mut is_repriced = false;
        for quote in quotes.filter(|quote| Arc::ptr_eq(&quote.listing, &catalogue.listing)) {
            is_repriced |= backups.reprice(quote.ifindex, &quote.prices, &quote.in_use);
        }
        let new = (is_repriced || !is_current).then(|| backups.catalogue(&surroundings));
        let catalogue = new.filter(|new| *new != *catalogue).map_or(catalogue, Arc::new);
        Ok(Self { generation: *generation, backups, surroundings, catalogue })
    }
}

pub(super) fn loads(snapshot: &Snapshot) -> Vec<PortLoad> {
    let fresh = |(port, _)| match snapshot.load(port) {
        Load::Fresh { rate, heard } => Some(PortLoad { port, load: rate, heard }),
        Load::Unknown | Load::Stale => None,
    };
    snapshot.topology().ports().filter_map(fresh).collect()
}
