//! Real TCP over paths that are not what the configuration says, with tte, without it, and with plain ECMP.

mod case;
mod figures;
mod options;
mod run;
mod timeline;
mod trial;
mod verbose;

use std::cmp::Reverse;
use std::sync::{Mutex, PoisonError};
use std::thread;

use anyhow::{Context, Result};
use clap::ValueEnum;
use tte_bench::{Benchmark, Figure, own_options};

use self::case::Case;
use self::options::{Options, Router};
use self::run::Run;
use self::trial::Trial;

pub const BENCHMARK: Benchmark = Benchmark {
    name: "paths",
    about: "TCP over sound, dead, slow, shaped and policed paths, beside no tte and plain ECMP",
    needs_root: true,
    run: || measure(|case| case != Case::Lossy),
};

pub const RANDOM_LOSS: Benchmark = Benchmark {
    name: "random-loss",
    about: "Moves in ten minutes of 1% loss on both paths, without congestion",
    needs_root: true,
    run: || measure(|case| case == Case::Lossy),
};

fn measure(is_default: fn(Case) -> bool) -> Result<Vec<Figure>> {
    let mut options: Options = own_options()?;
    if options.case.is_empty() {
        options.case = Case::value_variants().iter().copied().filter(|&case| is_default(case)).collect();
    }
    let trials = Trial::all(&options);
    let runs = run_all(&trials, &options)?;
    let figures = trials.iter().enumerate().flat_map(|(index, trial)| {
        let runs = runs.iter().filter(|(of, _)| *of == index).map(|(_, run)| run);
        figures::of(trial, &runs.collect::<Vec<_>>())
    });
    Ok(figures.collect())
}

/// Runs each trial with each router, in labs of their own. Each run comes with the index of its trial.
fn run_all(trials: &[Trial], options: &Options) -> Result<Vec<(usize, Run)>> {
    let with_routers = |index| options.router.iter().map(move |&router| (index, router));
    let mut waiting: Vec<(usize, Router)> = (0..trials.len()).flat_map(with_routers).collect();
    // With the longest first, the labs finish at about the same time.
    waiting.sort_by_key(|&(index, _)| Reverse(trials[index].length));
    eprintln!("{} runs, {} at once, seed {}", waiting.len(), options.labs, options.seed);
    let waiting = Mutex::new(waiting.into_iter());
    let next = || waiting.lock().unwrap_or_else(PoisonError::into_inner).next();
    let run = |(index, router): (usize, Router)| {
        let trial = &trials[index];
        // A thread of its own ends the run's raised priority.
        let run = thread::scope(|scope| scope.spawn(|| Run::new(trial, router, options)).join());
        let run = run
            .ok()
            .context("it panicked")
            .flatten()
            .with_context(|| format!("{trial}, {}", router.name()))?;
        if options.verbose {
            eprintln!("{}", verbose::account(trial, &run));
        }
        Ok((index, run))
    };
    thread::scope(|scope| {
        let work = || std::iter::from_fn(next).map(run).collect::<Result<Vec<_>>>();
        let labs: Vec<_> = (0..options.labs).map(|_| scope.spawn(work)).collect();
        let runs = labs.into_iter().map(|lab| lab.join().ok().context("a lab panicked")?);
        Ok(runs.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    })
}
