//! Taking measurements.

use std::hint::black_box;
use std::path::PathBuf;
use std::time::Instant;
use std::{array, env, fs};

use anyhow::{Context, Result, ensure};

use crate::Series;

/// Enough rounds for a median that two disturbed ones do not move.
pub const ROUNDS: usize = 5;
/// The same for packet rates: many short rounds, since the machine's speed drifts.
pub const SHORT_ROUNDS: usize = 41;

/// Takes each named measurement once a round, so that a busy spell of the machine hits them all. They take
/// turns to go first.
pub fn interleave<const N: usize>(
    rounds: usize,
    contenders: [(&str, &mut dyn FnMut() -> Result<f64>); N],
) -> Result<[Series; N]> {
    let mut taken: [Vec<f64>; N] = array::from_fn(|_| Vec::new());
    for index in (0..rounds).flat_map(|round| (0..N).map(move |turn| (round + turn) % N)) {
        let name = contenders[index].0;
        let value = contenders[index].1().with_context(|| format!("cannot measure {name}"))?;
        ensure!(value.is_finite(), "{name} measured {value}");
        taken[index].push(value);
    }
    Ok(array::from_fn(|index| Series::new(contenders[index].0, std::mem::take(&mut taken[index]))))
}

/// How long `work` takes, without dropping its result.
pub fn seconds<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let start = Instant::now();
    let _result = black_box(work()?);
    Ok(start.elapsed().as_secs_f64())
}

/// The most memory that this process held while it did `work`.
///
/// # Errors
/// That of `work`, or /proc is not as proc_pid_clear_refs(5) describes.
pub fn peak_memory_bytes<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    const RESET_PEAK: &str = "5";
    fs::write("/proc/self/clear_refs", RESET_PEAK).context("cannot reset the peak of memory")?;
    let _result = black_box(work()?);
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(peak.context("the kernel reports no VmHWM")?.trim().parse::<f64>()? * 1024.0)
}

/// The `tte` that was built with this program.
///
/// # Errors
/// There is none.
pub fn tte_binary() -> Result<PathBuf> {
    let tte = env::current_exe()?.with_file_name("tte");
    ensure!(tte.is_file(), "{} is absent; `cargo xtask bench` builds it", tte.display());
    Ok(tte)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn contenders_take_turns_to_go_first() {
        let clock = Cell::new(0.0);
        let tick = || Ok(clock.replace(clock.get() + 1.0));
        let [a, b] = interleave(2, [("a", &mut { tick }), ("b", &mut { tick })]).unwrap();
        assert_eq!((a.rounds, b.rounds), (vec![0.0, 3.0], vec![1.0, 2.0]));
    }
}
