//! One case with everything chosen but the router, so that all routers get the same traffic.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use tte_lab::{CongestionControl, Family, Link, Rate, hosts};

use super::case::Case;
use super::options::Options;

const SEVERAL_PREFIXES: u8 = 8;
const HOSTS_PER_PREFIX: u8 = 200;

#[derive(Debug)]
pub struct Trial {
    pub case: Case,
    pub tcp: CongestionControl,
    /// By how many milliseconds the backup is longer.
    pub delay: i16,
    pub family: Family,
    pub routes: Vec<IpNet>,
    /// In random order. The streams go to the first of them.
    pub destinations: Vec<IpAddr>,
    pub streams: usize,
    pub rate: Rate,
    pub share: f64,
    pub demand: Option<Rate>,
    /// From the start of the traffic to the fault.
    pub lead: Duration,
    /// From the start of the traffic to its end.
    pub length: Duration,
}

impl Trial {
    pub fn all(options: &Options) -> Vec<Self> {
        let chosen = |tcp: &CongestionControl| options.tcp.iter().any(|name| name == tcp.name());
        let algorithms: Vec<_> = CongestionControl::ALL.into_iter().filter(chosen).collect();
        let mut trials = Vec::new();
        for &case in &options.case {
            for &tcp in if case == Case::Udp { &algorithms[..1] } else { &algorithms } {
                trials.extend(options.delay.iter().map(|&delay| Self::new(case, tcp, delay, options)));
            }
        }
        trials
    }

    fn new(case: Case, tcp: CongestionControl, delay: i16, options: &Options) -> Self {
        // The four variants of a case have the four pairs of family and routes, whichever of them are run.
        let turn = u64::from(options.seed) + case as u64 + 2 * tcp as u64 + u64::from(delay != 0);
        let mut random = StdRng::seed_from_u64(u64::from(options.seed) << 32 ^ turn);
        let is_v4 = options.ip.as_ref().map_or(turn.is_multiple_of(2), |version| version == "4");
        let family = if is_v4 { Family::V4 } else { Family::V6 };
        let routes = match options.prefixes.unwrap_or(if turn % 4 < 2 { 0 } else { SEVERAL_PREFIXES }) {
            0 => vec![family.default_route()],
            count => family.prefixes(count),
        };
        let blocks = options.prefixes.filter(|&count| count > 0).unwrap_or(SEVERAL_PREFIXES);
        let mut destinations = hosts(&family.prefixes(blocks), HOSTS_PER_PREFIX);
        destinations.shuffle(&mut random);
        let streams = options.streams.map_or_else(|| random.random_range(12..=16), usize::from);
        let rate = Rate::mbit(options.rate.into());
        let lead = Duration::from_secs(if case.begins_during_relief() { options.lead } else { 0 });
        Self {
            case,
            tcp,
            delay,
            family,
            routes,
            destinations,
            streams: if case.has_one_connection() { 1 } else { streams },
            rate,
            share: options.share.unwrap_or(case.default_share()),
            demand: options.load.or(case.default_load()).map(|load| rate * load),
            lead,
            length: lead + options.seconds.map_or(case.default_length(), Duration::from_secs),
        }
    }

    /// What tte is told: two links and a static backup.
    pub fn config(&self) -> String {
        let link = |link: Link, rate: Rate| {
            format!("[[link]]\ninterface = '{}'\ncapacity = '{:.0}bit'\n", link.name, rate.0)
        };
        let backup_share = if self.case.has_one_connection() { self.share } else { 1.0 };
        format!(
            "{}{}[[backup]]\nprotects = '{}'\ninterface = '{}'\nvia = '{}'\n",
            link(Link::PRIMARY, self.rate),
            link(Link::BACKUP, self.rate * backup_share),
            Link::PRIMARY.name,
            Link::BACKUP.name,
            Link::BACKUP.neighbour(self.family),
        )
    }
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let case = format!("{:?}", self.case).to_lowercase();
        let tcp = if self.case == Case::Udp { String::new() } else { format!(" {}", self.tcp.name()) };
        let version = if self.family == Family::V4 { 4 } else { 6 };
        let routes = match self.routes[0].prefix_len() {
            0 => "default".into(),
            _ => format!("{} prefixes", self.routes.len()),
        };
        write!(f, "{case}{tcp} {:+} ms IPv{version} {routes}", self.delay)
    }
}
