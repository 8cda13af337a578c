//! The command line.

use std::path::PathBuf;

use clap::{Parser, ValueEnum, value_parser};

use super::case::Case;

/// Lists are separated by commas. Each case runs with each algorithm, delay and router.
#[derive(Debug, Parser)]
#[command(no_binary_name = true, bin_name = "cargo xtask bench paths --")]
pub struct Options {
    /// The cases [default: all but lossy]
    #[arg(long, value_delimiter = ',')]
    pub case: Vec<Case>,
    /// What routes the traffic
    #[arg(long, value_delimiter = ',', default_value = "tte,none,ecmp")]
    pub router: Vec<Router>,
    /// The senders' congestion control
    #[arg(long, value_delimiter = ',', default_value = "cubic,bbr", value_parser = ["cubic", "bbr"])]
    pub tcp: Vec<String>,
    /// Milliseconds by which the backup is longer than the link, or shorter if negative
    #[arg(long, value_delimiter = ',', default_value = "0,40", allow_hyphen_values = true)]
    pub delay: Vec<i16>,
    /// Milliseconds of delay on both paths
    #[arg(long, default_value_t = 0)]
    pub base_delay: u16,
    /// The version of IP [default: they take turns]
    #[arg(long, value_parser = ["4", "6"])]
    pub ip: Option<String>,
    /// The number of routes, where 0 is one default route [default: 0 and 8 take turns]
    #[arg(long)]
    pub prefixes: Option<u8>,
    /// The stated capacity of each path, in Mbit/s
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u16).range(1..))]
    pub rate: u16,
    /// The number of long streams [default: 12 to 16, by the seed]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    pub streams: Option<u16>,
    /// Replaces the share that a case names
    #[arg(long, value_parser = positive)]
    pub share: Option<f64>,
    /// What the applications send, as a share of the link [default: all they can, unless the case says]
    #[arg(long, value_parser = positive)]
    pub load: Option<f64>,
    /// Seconds of traffic after the fault [default: 30 to 600, by the case]
    #[arg(long, value_parser = value_parser!(u64).range(10..=86_400))]
    pub seconds: Option<u64>,
    /// Seconds of traffic before a fault that begins during relief
    #[arg(long, default_value_t = 15, value_parser = value_parser!(u64).range(2..=86_400))]
    pub lead: u64,
    /// Short connections a second, beside the streams [default: 20 where the backup swallows, else 0]
    #[arg(long)]
    pub requests: Option<u16>,
    /// Seconds after which the client of a short connection gives up
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u64).range(1..=8))]
    pub timeout: u64,
    /// Chooses the destinations, the number of streams and the turns. The kernel chooses ports and losses
    #[arg(long, default_value_t = 0)]
    pub seed: u32,
    /// How many labs run at once
    #[arg(long, default_value_t = 12, value_parser = value_parser!(u16).range(1..))]
    pub labs: u16,
    /// The binary [default: the one beside this program]
    #[arg(long)]
    pub tte: Option<PathBuf>,
    /// Lines for the top of tte's configuration
    #[arg(long, default_value = "")]
    pub settings: String,
    /// After each run, print its every second and tte's events
    #[arg(long, short)]
    pub verbose: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Router {
    /// The kernel routes over the link, and tte runs with its default settings
    Tte,
    /// The kernel routes over the link
    None,
    /// The kernel hashes addresses and ports over both paths
    Ecmp,
}

impl Router {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tte => "tte",
            Self::None => "no tte",
            Self::Ecmp => "ECMP",
        }
    }
}

fn positive(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| (1e-6..=10.0).contains(share)).ok_or("give a share such as 0.6")
}
