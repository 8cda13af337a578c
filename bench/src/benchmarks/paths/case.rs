//! The ways in which the paths differ from the configuration.

use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use tte_lab::{Link, Rate, Topology};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Case {
    /// Two sound paths
    Sound,
    /// The backup swallows everything
    Dead,
    /// The backup begins to swallow everything during relief
    Dying,
    /// The backup has a share of its stated capacity: 0.2
    Slow,
    /// The link is shaped to a share of its stated capacity: 0.6
    Shaped,
    /// The link is policed to a share, with a bucket of a second: 0.6
    Policed,
    /// The same, with a bucket and a queue of 4 ms
    Strict,
    /// The link falls to a share during relief: 0.4
    Falling,
    /// One TCP connection, and a backup that is rightly stated to be a share of the link: 0.25
    Single,
    /// The same backup, and one UDP connection at a load of 0.9
    Udp,
    /// Both paths lose a share of their packets, 0.01, and the streams' applications limit them to a load of 0.5
    Lossy,
}

impl Case {
    pub fn default_share(self) -> f64 {
        match self {
            Self::Sound | Self::Dead | Self::Dying => 1.0,
            Self::Slow => 0.2,
            Self::Shaped | Self::Policed | Self::Strict => 0.6,
            Self::Falling => 0.4,
            Self::Single | Self::Udp => 0.25,
            Self::Lossy => 0.01,
        }
    }

    /// What the applications send, as a share of the link, unless they are greedy.
    pub fn default_load(self) -> Option<f64> {
        match self {
            Self::Udp => Some(0.9),
            Self::Lossy => Some(0.5),
            _ => None,
        }
    }

    /// How long the traffic runs after the fault.
    pub fn default_length(self) -> Duration {
        Duration::from_secs(match self {
            Self::Slow => 40,
            Self::Single | Self::Udp => 60,
            Self::Lossy => 600,
            _ => 30,
        })
    }

    pub fn begins_during_relief(self) -> bool {
        matches!(self, Self::Dying | Self::Falling)
    }

    pub fn swallows(self) -> bool {
        matches!(self, Self::Dead | Self::Dying)
    }

    pub fn has_one_connection(self) -> bool {
        matches!(self, Self::Single | Self::Udp)
    }

    /// Brings the fault about, on two paths of the same `rate`.
    pub fn inflict(self, lab: &Topology, rate: Rate, share: f64) -> Result<()> {
        let (link, backup) = (lab.provider(Link::PRIMARY), lab.provider(Link::BACKUP));
        match self {
            Self::Sound => Ok(()),
            Self::Dead | Self::Dying => backup.swallow(),
            Self::Slow | Self::Single | Self::Udp => backup.shape(rate * share),
            Self::Shaped | Self::Falling => link.shape(rate * share),
            Self::Policed => link.police(rate * share),
            Self::Strict => link.police_strictly(rate * share),
            Self::Lossy => link.lose(share).and(backup.lose(share)),
        }
    }
}
