//! The soak: routers that run tte are disturbed in every way, round after round, under shifting traffic.

mod disturbance;
mod peers;
mod site;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use self::disturbance::Disturbance;
use self::site::{HOT, Site, WATCHED};
use crate::{Footprint, Report, wait_for};

/// The share of its packets that a disturbance may cost beyond the IGP's outages. A veth drops what it has queued
/// when an XDP program comes or goes.
const PASSING_LOSS: f64 = 0.005;
/// How long before and after the loss of an excluded packet the IGP is taken to have had an outage.
const OUTAGE_MARGIN: Duration = Duration::from_millis(50);
/// Threads that encode replies come and go.
const SPARE_THREADS: u64 = 2;

/// What a soak saw, in which no packet looped, and tte added no black hole to the IGP's outages.
#[derive(Debug, Default)]
pub struct Soak {
    /// That of the daemon which lives throughout, after each round.
    pub footprints: Vec<Footprint>,
    /// Packets sent while the IGP's paths stood.
    pub steady: Tally,
    /// Packets sent while they changed, of flows that tte may move.
    pub converging: Tally,
    /// The same, of a flow that it must leave alone.
    pub converging_unmoved: Tally,
    /// Of `converging`, those that were lost while the IGP delivered every excluded packet.
    pub lost_beyond_outages: usize,
    /// How often that daemon moved a flow.
    pub moves: u64,
}

/// Packets, and how many of them did not arrive.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// All of them.
    pub sent: usize,
    /// Those that did not arrive.
    pub lost: usize,
}

impl Tally {
    /// The share that did not arrive.
    pub fn loss(self) -> f64 {
        self.lost as f64 / self.sent as f64
    }

    fn add(&mut self, report: &Report) {
        self.sent += report.packets.len();
        self.lost += report.packets.iter().filter(|packet| !packet.arrived()).count();
    }
}

impl Soak {
    /// Runs rounds for `length`, and at least two. Halfway, the disk that the daemons record on fills up.
    ///
    /// # Errors
    /// Packets loop or vanish, a daemon stops working, or it keeps more descriptors or threads than at first.
    pub fn run(binary: &Path, seed: u64, length: Duration) -> Result<Self> {
        let (mut site, mut rng) = (Site::new(binary)?, StdRng::seed_from_u64(seed));
        let (mut soak, start) = (Self::default(), Instant::now());
        let mut rounds_until = |site: &mut Site, end: Duration| loop {
            let round = soak.footprints.len() + 1;
            soak.round(site, &mut rng).with_context(|| format!("in round {round} of seed {seed}"))?;
            eprintln!("soak: round {round} at {:.0?}: {:?}", start.elapsed(), soak.footprints[round - 1]);
            if start.elapsed() >= end {
                return anyhow::Ok(());
            }
        };
        rounds_until(&mut site, length / 2)
            .and_then(|()| site.fill_disk())
            .and_then(|()| rounds_until(&mut site, length))
            .and_then(|()| site.replay_recording())
            .inspect_err(|_| eprintln!("{}", site.logs()))?;
        soak.moves = site.number(WATCHED, "moves")?;
        Ok(soak)
    }

    fn round(&mut self, site: &mut Site, rng: &mut StdRng) -> Result<()> {
        let mut disturbances = Disturbance::ALL;
        disturbances.shuffle(rng);
        for disturbance in disturbances {
            site.load([(); 2].map(|()| if rng.random_bool(0.7) { rng.random_range(HOT..1.5) } else { 0.3 }));
            self.withstand(site, disturbance, rng).with_context(|| format!("after {disturbance:?}"))?;
        }
        // With both routers congested, and one of them diverting, is when a loop would show.
        site.load([HOT; 2]);
        site.until_relieved()?;
        site.check_delivery()?;
        self.weigh(site)
    }

    fn withstand(&mut self, site: &mut Site, disturbance: Disturbance, rng: &mut StdRng) -> Result<()> {
        let (start, expired) = (Instant::now(), site.network.expired()?);
        disturbance.cause_and_mend(site, rng)?;
        site.until_converged()?;
        if disturbance.moves_the_igp() {
            site.until_delivered()?;
        } else {
            site.check_delivery()?;
        }
        let looped = site.network.expired()? - expired;
        ensure!(looped == 0, "{looped} packets went round a loop");
        let (movable, unmoved) = (site.since(start)?, site.unmoved_since(start)?);
        for report in movable.iter().chain(&unmoved) {
            ensure!(report.duplicates() == 0, "packets arrived twice: {report}");
            if !disturbance.moves_the_igp() {
                ensure!(report.loss() <= PASSING_LOSS, "packets were lost: {report}");
                self.steady.add(report);
            }
        }
        if disturbance.moves_the_igp() { self.converge(&movable, &unmoved) } else { Ok(()) }
    }

    /// A diverted packet shares the fate of the other host's, so an outage of either excuses its loss.
    fn converge(&mut self, movable: &[Report], unmoved: &[Report]) -> Result<()> {
        let outages: Vec<_> = losses(unmoved).collect();
        let is_excused = |lost: Instant| {
            outages.iter().any(|&outage| lost.max(outage) - lost.min(outage) <= OUTAGE_MARGIN)
        };
        let added = losses(movable).filter(|&lost| !is_excused(lost)).count();
        let sent: usize = movable.iter().map(|report| report.packets.len()).sum();
        ensure!(added as f64 <= sent as f64 * PASSING_LOSS, "{added} of {sent} packets vanished");
        movable.iter().for_each(|report| self.converging.add(report));
        unmoved.iter().for_each(|report| self.converging_unmoved.add(report));
        self.lost_beyond_outages += added;
        Ok(())
    }

    fn weigh(&mut self, site: &Site) -> Result<()> {
        let footprint = wait_for("the daemon to hold no more than after the first round", || {
            let now = Footprint::of(site.daemon(WATCHED).id())?;
            let first = self.footprints.first().unwrap_or(&now);
            let has_grown =
                now.descriptors > first.descriptors || now.threads > first.threads + SPARE_THREADS;
            ensure!(!has_grown, "it had {first:?}, and has {now:?}");
            Ok(now)
        })?;
        self.footprints.push(footprint);
        Ok(())
    }
}

/// When each packet that did not arrive was sent.
fn losses(reports: &[Report]) -> impl Iterator<Item = Instant> {
    reports
        .iter()
        .flat_map(|report| &report.packets)
        .filter(|packet| !packet.arrived())
        .map(|packet| packet.sent)
}
