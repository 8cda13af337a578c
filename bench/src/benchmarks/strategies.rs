//! The draft's findings on its strategies. It prints the table of `docs/replay.md`, and depends on no timing.

use std::f64::consts::TAU;
use std::fmt::Write;

use anyhow::{Context, Result};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tte_bench::{Benchmark, Figure, Series, Target};
use tte_core::config::Config;
use tte_core::control::{SplitMode, Strategy};
use tte_replay::input::{InputFile, Progress};
use tte_replay::router::{Router, Setup};
use tte_replay::{Overrides, Run, Scenario};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "strategies",
    about: "the draft's findings on 50 Gaussian flows, with and without elephants",
    needs_root: false,
    run,
};

/// The backup has room for anything, so that only the choice of flows matters.
const CONFIG: &str =
    "link = [{ interface = 'a', capacity = '1Gbit' }, { interface = 'b', capacity = '100Gbit' }]
backup = [{ protects = 'a', interface = 'b', via = '192.0.2.1' }]";
const CAPACITY: f64 = 1e9;
const HIGH: f64 = 0.8;
const FLOWS: usize = 50;
/// The standard deviation of a flow's rate, as a share of the mean.
const DEVIATION: f64 = 0.25;
const TRIALS: u64 = 200;
/// A trial lasts twice this, and has converged only if nothing moves in the second half.
const SETTLE_SECONDS: usize = 60;

fn run() -> Result<Vec<Figure>> {
    use Strategy::{MaxFit, MaxFitElephants, MinFit, NoElephants, Random};
    let (plain, elephants) = (routers(false)?, routers(true)?);
    for split in [SplitMode::Ecmp, SplitMode::Adaptive] {
        eprintln!("split = {split}: converged, seconds and flows moved, without elephants and with them");
        for &strategy in Strategy::ALL {
            let [plain, elephants] = [&plain, &elephants].map(|routers| score(routers, strategy, split));
            eprintln!("| `{strategy}` | {} | {} |", plain?.cells(), elephants?.cells());
        }
    }
    let finding = |title, unit, routers, pair: [Strategy; 2], figure: fn(Score) -> f64| -> Result<Figure> {
        let series = |strategy: Strategy| -> Result<Series> {
            Ok(Series::exact(strategy.to_string(), figure(score(routers, strategy, SplitMode::Ecmp)?)))
        };
        Ok(Figure::new(title, unit, series(pair[0])?, series(pair[1])?).target(Target::AtMost(0.95)))
    };
    [
        finding("max-fit moves fewer flows than random", "flows", &plain, [MaxFit, Random], |s| s.moves),
        finding("min-fit moves the most", "flows", &plain, [Random, MinFit], |s| s.moves),
        finding("random converges slowly", "s", &plain, [MaxFit, Random], |s| s.seconds),
        finding("  with elephants", "s", &elephants, [MaxFitElephants, Random], |s| s.seconds),
        finding("no-elephants may not converge", "%", &elephants, [NoElephants, MaxFitElephants], |s| {
            s.converged
        }),
        finding("nor may max-fit", "%", &elephants, [MaxFit, MaxFitElephants], |s| s.converged),
    ]
    .into_iter()
    .collect()
}

/// Steady loads of 85% to 120%. With `elephants`, one to three of the flows carry 50% to 90% of that.
fn routers(elephants: bool) -> Result<Vec<Router>> {
    let config = Config::parse(CONFIG.as_bytes(), "strategies.toml")?;
    let router = |seed| {
        let mut rng = StdRng::seed_from_u64(seed);
        let load = CAPACITY * rng.random_range(0.85..1.2);
        let (large, share) =
            if elephants { (rng.random_range(1..=3), rng.random_range(0.5..0.9)) } else { (0, 0.0) };
        let rates = [
            gaussian(large, load * share, &mut rng),
            gaussian(FLOWS - large, load * (1.0 - share), &mut rng),
        ];
        let mut text = String::from("time,flow,bps\n");
        for time in [0, SETTLE_SECONDS] {
            for (flow, bps) in rates.iter().flatten().enumerate() {
                writeln!(text, "{time},10.0.{flow}.0/24,{bps}")?;
            }
        }
        let setup = Setup { config: Some(&config), ..Setup::default() };
        Ok(Router::open(&[InputFile::from_bytes("trial", text)], setup, &Progress::default())?)
    };
    (0..TRIALS).map(router).collect()
}

/// Rates that add up to `total`, by the Box-Muller transform.
fn gaussian(count: usize, total: f64, rng: &mut impl Rng) -> Vec<f64> {
    let mut normal = || (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt() * (TAU * rng.random::<f64>()).cos();
    let sizes: Vec<_> = (0..count).map(|_| (1.0 + DEVIATION * normal()).max(0.0)).collect();
    let sum: f64 = sizes.iter().sum();
    sizes.iter().map(|size| size / sum * total).collect()
}

struct Score {
    /// The percentage of trials that end under `high` and at rest.
    converged: f64,
    /// Their mean time to the last move.
    seconds: f64,
    /// The mean of all trials.
    moves: f64,
}

impl Score {
    fn cells(&self) -> String {
        format!("{:.1}% | {:.2} s | {:.1}", self.converged, self.seconds, self.moves)
    }
}

fn score(routers: &[Router], strategy: Strategy, split: SplitMode) -> Result<Score> {
    let headroom = Some(split == SplitMode::Adaptive);
    let control =
        Some(Overrides { strategy: Some(strategy), split: Some(split), headroom, ..Overrides::default() });
    let (mut times, mut moves) = (Vec::new(), 0);
    for (seed, router) in (0..).zip(routers) {
        let outcome = router.run(&Run { control, seed, timeline: Some(Run::COLUMNS), ..Run::default() })?;
        let columns = outcome.timeline.context("the run has no timeline")?.moves;
        let last_move = columns.iter().rposition(|&moves| moves > 0).unwrap_or_default();
        let load: u64 = outcome.flows.iter().flatten().map(|flow| flow.offered_bps - flow.diverted_bps).sum();
        if load as f64 <= HIGH * CAPACITY && last_move < columns.len() / 2 {
            times.push((last_move * 2 * SETTLE_SECONDS) as f64 / columns.len() as f64);
        }
        moves += outcome.moves;
    }
    let (trials, converged) = (routers.len() as f64, times.len() as f64);
    Ok(Score {
        converged: 100.0 * converged / trials,
        seconds: times.iter().sum::<f64>() / converged,
        moves: moves as f64 / trials,
    })
}
