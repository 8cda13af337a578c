//! The Internet's routing table, parts of it, and destinations within them.

use std::fmt;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use flate2::read::GzDecoder;
use ipnet::IpNet;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use tte_baselines::SEQUENCE_LEN;
use tte_lab::{Family, shared_data};

const DESTINATIONS: usize = 1 << 16;
const SEED: u64 = 1;

/// How traffic is spread over the destinations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Popularity {
    /// Equally.
    Uniform,
    /// The one of rank `n` gets `1/n` of what the first gets.
    Zipf,
    /// All to one.
    Single,
}

impl fmt::Display for Popularity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Uniform => "uniform",
            Self::Zipf => "Zipf",
            Self::Single => "one flow",
        })
    }
}

/// Prefixes of both families, in order.
#[derive(Clone, Debug)]
pub struct Table(pub Vec<IpNet>);

impl Table {
    /// The full table, unless the data set is absent.
    pub fn full() -> Result<Option<Self>> {
        let Some(path) = shared_data("routes/prefixes.txt.gz") else { return Ok(None) };
        let lines = BufReader::new(GzDecoder::new(File::open(path)?)).lines();
        Ok(Some(Self(lines.map(|line| Ok(line?.trim().parse()?)).collect::<Result<_>>()?)))
    }

    /// `count` of its prefixes, evenly spaced.
    pub fn thinned(&self, count: usize) -> Self {
        Self((0..count).map(|index| self.0[index * self.0.len() / count]).collect())
    }

    /// The generator's sequence: draws from 65,536 random hosts, in as many different prefixes as there are.
    pub fn sequence(&self, family: Family, popularity: Popularity) -> Vec<IpAddr> {
        let mut random = StdRng::seed_from_u64(SEED);
        let mut prefixes: Vec<&IpNet> =
            self.0.iter().filter(|prefix| Family::of(prefix.addr()) == family).collect();
        prefixes.shuffle(&mut random);
        let hosts: Vec<IpAddr> =
            prefixes.iter().cycle().take(DESTINATIONS).map(|prefix| host(prefix, &mut random)).collect();
        let mut sequence: Vec<IpAddr> = match popularity {
            Popularity::Single => vec![hosts[0]; SEQUENCE_LEN as usize],
            Popularity::Uniform => hosts.iter().copied().cycle().take(SEQUENCE_LEN as usize).collect(),
            Popularity::Zipf => {
                let ranks = WeightedIndex::new((1..=DESTINATIONS).map(|rank| 1.0 / rank as f64))
                    .expect("the weights are positive");
                (&mut random).sample_iter(ranks).take(SEQUENCE_LEN as usize).map(|rank| hosts[rank]).collect()
            }
        };
        sequence.shuffle(&mut random);
        sequence
    }
}

fn host(prefix: &IpNet, random: &mut StdRng) -> IpAddr {
    match prefix {
        IpNet::V4(net) => (net.network() | net.hostmask() & Ipv4Addr::from_bits(random.random())).into(),
        IpNet::V6(net) => (net.network() | net.hostmask() & Ipv6Addr::from_bits(random.random())).into(),
    }
}
