//! A run, second by second.

use super::run::Run;
use super::timeline::Sample;
use super::trial::Trial;

const HEADINGS: &str = "   time  goodput  link: sent arrived  backup: sent arrived  stalled  failed";

/// A row of Mbit/s for each second, with tte's events between the rows.
pub fn account(trial: &Trial, run: &Run) -> String {
    let mut lines = vec![(run.fault, "the case begins".to_owned())];
    lines.extend(run.events.iter().map(|event| (event.time, event.text.clone())));
    lines.extend((1..=trial.length.as_secs()).map(|second| (second as f64, row(run, second as f64))));
    lines.sort_by(|a, b| a.0.total_cmp(&b.0));
    let lines: Vec<_> = lines.iter().map(|(time, text)| format!("{time:7.2}  {text}")).collect();
    let (router, streams) = (run.router.name(), trial.streams);
    format!("== {trial}, {router}, {streams} streams\n{HEADINGS}\n{}\n{}", lines.join("\n"), run.status)
}

/// The second before `end`. Streams that delivered nothing are stalled; failures count where they began.
fn row(run: &Run, end: f64) -> String {
    let (timeline, start) = (&run.timeline, end - 1.0);
    let megabits = |bytes: &dyn Fn(&Sample) -> u64| timeline.rate(start, end, bytes).0 / 1e6;
    let streams = timeline.at(start).received.iter().zip(&timeline.at(end).received);
    format!(
        "{:7.1}  {:10.2} {:7.2}  {:12.2} {:7.2}  {:7}  {:6}",
        timeline.goodput(start, end).0 / 1e6,
        megabits(&|it| it.paths[0].offered),
        megabits(&|it| it.paths[0].delivered),
        megabits(&|it| it.paths[1].offered),
        megabits(&|it| it.paths[1].delivered),
        streams.filter(|(before, after)| before == after).count(),
        run.requests.iter().filter(|(began, answered)| !answered && (start..end).contains(began)).count(),
    )
}
