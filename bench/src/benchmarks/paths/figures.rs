//! The targets of each case.

use tte_bench::{Figure, Series, Target};
use tte_lab::{Family, Rate};

use super::case::Case;
use super::options::Router;
use super::run::Run;
use super::trial::Trial;

const MEGABITS: &str = "Mbit/s";

/// The share of the paths' true capacities, headers included, that the goodput must reach.
const SHARE_OF_TRUE_SUM: f64 = 0.85;

/// The figures of one trial. Without a run of tte, those of the first router that ran.
pub fn of(trial: &Trial, runs: &[&Run]) -> Vec<Figure> {
    let subject = runs.iter().find(|run| run.router == Router::Tte).unwrap_or(&runs[0]);
    let mut sheet = Sheet { trial, subject, runs, figures: Vec::new() };
    if trial.case.begins_during_relief() {
        // A backup that was idle when the fault came would pass the other targets for no merit.
        let delivered = subject.timeline.rate(subject.fault - 2.0, subject.fault, |it| it.paths[1].delivered);
        let stated = Series::exact("stated", trial.rate.0 / 1e6);
        let used = Series::exact(subject.router.name(), delivered.0 / 1e6);
        sheet.add("backup before the fault", MEGABITS, used, stated, Some(Target::AtLeast(0.25)));
    }
    match trial.case {
        Case::Sound => sheet.goodput("goodput, second half", Some(1.85), |run| {
            run.timeline.goodput(run.timeline.end() / 2.0, run.timeline.end())
        }),
        Case::Dead | Case::Dying => {
            let periods = subject.timeline.periods_of_use();
            let longest = periods.iter().map(|(start, end)| end - start).fold(0.0, f64::max);
            sheet.limit(&format!("longest of {} uses", periods.len()), "s", longest, 2.0);
            let failed = |run: &Run| {
                let failed =
                    run.requests.iter().filter(|(_, answered)| !answered).count() + run.broken_streams;
                100.0 * failed as f64 / (run.requests.len() + trial.streams) as f64
            };
            sheet.limit("failed connections", "%", failed(subject), 1.0);
            sheet.compare("failed connections", "%", None, None, failed);
            sheet.goodput("goodput", Some(0.95), goodput_after(0.0));
        }
        Case::Slow => {
            sheet.goodput("worst 10 s", Some(1.0), |run| run.timeline.worst_goodput(10.0));
            sheet.true_sum_within(30.0);
        }
        Case::Shaped | Case::Policed | Case::Strict | Case::Falling => sheet.true_sum_within(20.0),
        Case::Single => {
            sheet.moves("a minute", 60.0);
            sheet.goodput("goodput", Some(0.98), goodput_after(0.0));
        }
        Case::Udp => {
            sheet.moves("a minute", 60.0);
            let delivered = |run: &Run| 100.0 * (1.0 - run.udp_loss.unwrap_or(1.0));
            sheet.compare("delivered", "%", Some(0.98), Some(Series::exact("sent", 100.0)), delivered);
        }
        Case::Lossy => {
            sheet.moves("in 10 minutes", 600.0);
            sheet.goodput("goodput", None, goodput_after(0.0));
        }
    }
    sheet.figures
}

/// The goodput from some seconds after the fault to the end, or in the last five of a run too short for that.
fn goodput_after(seconds: f64) -> impl Fn(&Run) -> Rate {
    move |run| run.timeline.goodput((run.fault + seconds).min(run.timeline.end() - 5.0), run.timeline.end())
}

struct Sheet<'a> {
    trial: &'a Trial,
    subject: &'a Run,
    runs: &'a [&'a Run],
    figures: Vec<Figure>,
}

impl Sheet<'_> {
    fn add(&mut self, what: &str, unit: &str, subject: Series, baseline: Series, target: Option<Target>) {
        let figure = Figure::new(format!("{}: {what}", self.trial), unit, subject, baseline);
        self.figures.push(target.into_iter().fold(figure, Figure::target));
    }

    fn limit(&mut self, what: &str, unit: &str, value: f64, most: f64) {
        let subject = Series::exact(self.subject.router.name(), value);
        self.add(what, unit, subject, Series::exact("allowed", most), Some(Target::AtMost(1.0)));
    }

    /// Sets the subject beside the other routers. The `least` ratio is to no tte, or else to `ideal`.
    fn compare(
        &mut self,
        what: &str,
        unit: &str,
        least: Option<f64>,
        ideal: Option<Series>,
        measure: impl Fn(&Run) -> f64,
    ) {
        let series = |run: &Run| Series::exact(run.router.name(), measure(run));
        let (subject, runs) = (self.subject, self.runs);
        let other = |router| runs.iter().find(|run| run.router == router && router != subject.router);
        if let Some(baseline) = other(Router::None).map(|run| series(run)).or(ideal) {
            self.add(what, unit, series(subject), baseline, least.map(Target::AtLeast));
        }
        if let Some(ecmp) = other(Router::Ecmp) {
            self.add(what, unit, series(subject), series(ecmp), None);
        }
    }

    fn goodput(&mut self, what: &str, least: Option<f64>, measure: impl Fn(&Run) -> Rate) {
        const FRAME: f64 = 1514.0;
        let payload = if self.trial.family == Family::V4 { 1448.0 } else { 1428.0 };
        let ideal = Series::exact("a full stated link", self.trial.rate.0 / 1e6 * payload / FRAME);
        self.compare(what, MEGABITS, least, Some(ideal), |run| measure(run).0 / 1e6);
    }

    fn true_sum_within(&mut self, seconds: f64) {
        let goal = self.trial.rate * (1.0 + self.trial.share) * SHARE_OF_TRUE_SUM;
        let Run { timeline, fault, router, .. } = self.subject;
        let what = format!("time to {goal}");
        match timeline.time_to_reach(goal, *fault) {
            Some(time) => self.limit(&what, "s", time, seconds),
            None => {
                let watched = Series::exact(format!("{}, not in", router.name()), timeline.end() - fault);
                self.add(&what, "s", watched, Series::exact("allowed", seconds), Some(Target::AtMost(1.0)));
                self.figures.last_mut().into_iter().for_each(|figure| figure.met = Some(false));
            }
        }
        self.goodput(&format!("goodput after {seconds} s"), None, goodput_after(seconds));
        let moves = self.subject.events.iter().filter(|event| event.is_move && event.time >= *fault).count();
        let watched = Series::exact("seconds", (timeline.end() - fault).round());
        self.add("moves", "", Series::exact(router.name(), moves as f64), watched, None);
    }

    /// At most two moves are allowed in a `period` of seconds, and so in any run that is shorter.
    fn moves(&mut self, name: &str, period: f64) {
        let moves = self.subject.events.iter().filter(|event| event.is_move).count() as f64;
        let periods = self.trial.length.as_secs_f64() / period;
        let what =
            if periods < 1.0 { format!("moves in {:?}", self.trial.length) } else { format!("moves {name}") };
        self.limit(&what, "moves", moves / periods.max(1.0), 2.0);
    }
}
