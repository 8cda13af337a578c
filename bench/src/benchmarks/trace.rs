//! Whether the replay of one router streams its trace.

use std::io::{BufWriter, Write};

use anyhow::Result;
use tempfile::NamedTempFile;
use tte_bench::{Benchmark, Figure, ROUNDS, Target, peak_memory_bytes, seconds};
use tte_core::config::Config;
use tte_replay::input::{InputFile, Progress};
use tte_replay::router::{Router, Setup};
use tte_replay::{Outcome, Overrides, Run, Scenario};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "trace",
    about: "replaying one router's CSV, against a tenth of it",
    needs_root: false,
    run,
};

pub const CONFIG: &str =
    "link = [{ interface = 'a', capacity = '1Gbit' }, { interface = 'b', capacity = '1Gbit' }]
backup = [{ protects = 'a', interface = 'b', via = '192.0.2.1' }]";
const FLOWS: u32 = 200;
/// The load rises from 40% to 140% in this many minutes, again and again.
const PERIOD: u32 = 240;

fn run() -> Result<Vec<Figure>> {
    let (long, short) = (trace(10 * PERIOD)?, trace(PERIOD)?);
    let time = |trace| move || seconds(|| replay(trace));
    let memory = |trace| move || Ok(peak_memory_bytes(|| replay(trace))? / 1e6);
    Ok(vec![
        Figure::compare("time", "s", ROUNDS, ("40 hours", time(&long)), ("4 hours", time(&short)))?
            .target(Target::AtMost(11.0)),
        Figure::compare("peak memory", "MB", 1, ("40 hours", memory(&long)), ("4 hours", memory(&short)))?
            .target(Target::AtMost(1.05)),
    ])
}

fn trace(minutes: u32) -> Result<NamedTempFile> {
    let file = NamedTempFile::new()?;
    let mut rows = BufWriter::new(file.reopen()?);
    writeln!(rows, "time,flow,bps")?;
    for minute in 0..minutes {
        let bps = (0.4 + f64::from(minute % PERIOD) / f64::from(PERIOD)) * 1e9 / f64::from(FLOWS);
        (0..FLOWS).try_for_each(|flow| writeln!(rows, "{},10.0.{flow}.0/24,{bps:.0}", minute * 60))?;
    }
    rows.flush()?;
    Ok(file)
}

fn replay(trace: &NamedTempFile) -> Result<Outcome> {
    let config = Config::parse(CONFIG.as_bytes(), "trace.toml")?;
    let setup = Setup { config: Some(&config), ..Setup::default() };
    let router = Router::open(&[InputFile::open(trace.path())?], setup, &Progress::default())?;
    Ok(router.run(&Run {
        control: Some(Overrides::default()),
        timeline: Some(Run::COLUMNS),
        ..Run::default()
    })?)
}
