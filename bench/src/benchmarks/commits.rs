//! A month of an ISP's traffic on links with commits, against the least bill that hindsight allows.

use std::fmt::Write;
use std::fs;

use anyhow::Result;
use tte_bench::{Benchmark, Figure, Series, Target};
use tte_core::config::Config;
use tte_lab::shared_data;
use tte_replay::input::{InputFile, Progress};
use tte_replay::router::{Router, Setup};
use tte_replay::{Outcome, Overrides, Run, Scenario};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "commits",
    about: "The billed sum of a month on two and three links, against the best possible in hindsight",
    needs_root: false,
    run,
};

const WINDOW_S: usize = 300;
const MONTH: usize = 30 * 288;
const FREE_WINDOWS: usize = MONTH / 20;
const FLOWS_OF_LINK: usize = 16;

/// The shares of the traffic that routing gives each link.
const LAYOUTS: [&[f64]; 2] = [&[0.8, 0.2], &[0.6, 0.3, 0.1]];
/// The sum of the commits as a share of the traffic's 95th percentile, and the sum of the capacities as one of its peak.
const CONTRACTS: [(f64, f64); 4] = [(0.6, 2.5), (0.9, 2.5), (0.75, 1.8), (0.75, 1.4)];

struct Case<'a> {
    /// Bit/s in each window.
    totals: &'a [f64],
    shares: &'a [f64],
    commit: f64,
    capacity: f64,
}

fn run() -> Result<Vec<Figure>> {
    let Some(path) = shared_data("series/isp-transatlantic-5min.txt") else { return Ok(Vec::new()) };
    let rate = |bits: &str| Ok(bits.parse::<f64>()? / WINDOW_S as f64);
    let series: Vec<f64> = fs::read_to_string(path)?.split_whitespace().map(rate).collect::<Result<_>>()?;
    let mut figures = Vec::new();
    for (month, totals) in [("first", &series[..MONTH]), ("last", &series[series.len() - MONTH..])] {
        for (shares, (commits, capacities)) in
            LAYOUTS.iter().flat_map(|shares| CONTRACTS.map(|it| (*shares, it)))
        {
            let links = shares.len() as f64;
            let (commit, capacity) =
                (commits * highest_after(totals, FREE_WINDOWS), capacities * highest_after(totals, 0));
            let case = Case { totals, shares, commit: commit / links, capacity: capacity / links };
            figures.extend(case.figures(&format!(
                "{month} month, {links} links, commits {commits}, capacities {capacities}"
            ))?);
        }
    }
    Ok(figures)
}

fn highest_after(rates: &[f64], set_aside: usize) -> f64 {
    let mut sorted = rates.to_vec();
    sorted.sort_by(|a, b| b.total_cmp(a));
    sorted[set_aside]
}

impl Case<'_> {
    fn figures(&self, title: &str) -> Result<[Figure; 2]> {
        let (with, without) = (self.replay(true)?, self.replay(false)?);
        let billed: f64 = with.ports.iter().map(|port| self.commit.max(port.p95_bps as f64)).sum();
        // Outside the free windows of all links, every link is within what it is billed.
        let links = self.shares.len();
        let best = highest_after(self.totals, links * FREE_WINDOWS).max(links as f64 * self.commit);
        let bill = Figure::new(
            title,
            "Mbit/s",
            Series::exact("billed", billed / 1e6),
            Series::exact("hindsight", best / 1e6),
        );
        let overload = |name, outcome: &Outcome| Series::exact(name, outcome.overload_bytes / 1e6);
        let overload =
            Figure::new(title, "MB", overload("overload", &with), overload("without commits", &without));
        Ok([bill.target(Target::AtMost(1.05)), overload.target(Target::AtMost(1.0))])
    }

    fn replay(&self, has_commits: bool) -> Result<Outcome> {
        let config = Config::parse(self.config(has_commits)?.as_bytes(), "commits.toml")?;
        let setup = Setup { config: Some(&config), ..Setup::default() };
        let router =
            Router::open(&[InputFile::from_bytes("month", self.trace()?)], setup, &Progress::default())?;
        Ok(router.run(&Run { control: Some(Overrides::default()), ..Run::default() })?)
    }

    /// Every link backs up every other.
    fn config(&self, has_commits: bool) -> Result<String> {
        let mut text = String::new();
        for link in 0..self.shares.len() {
            writeln!(text, "[[link]]\ninterface = 'wan{link}'\ncapacity = '{:.0}bit'", self.capacity)?;
            text.extend(has_commits.then(|| format!("commit = '{:.0}bit'\n", self.commit)));
            writeln!(text, "[[backup]]\nprotects = 'wan{link}'\nfrom = 'routes'")?;
        }
        Ok(text)
    }

    /// A link's flow of rank `n` has `1/n` of what its first has.
    fn trace(&self) -> Result<String> {
        let (mut text, weights) =
            (String::from("time,flow,link,bps\n"), (1..=FLOWS_OF_LINK).map(|rank| 1.0 / rank as f64));
        let sum: f64 = weights.clone().sum();
        for (window, total) in self.totals.iter().enumerate() {
            for (link, share) in self.shares.iter().enumerate() {
                for (flow, weight) in weights.clone().enumerate() {
                    writeln!(
                        text,
                        "{},11.{link}.{flow}.0/24,wan{link},{:.0}",
                        window * WINDOW_S,
                        total * share * weight / sum
                    )?;
                }
            }
        }
        Ok(text)
    }
}
