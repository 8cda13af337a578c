//! A progress bar for long work, on a terminal only.

use std::io::{IsTerminal, stderr};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use tte_replay::input::Progress;

/// Work that is done sooner shows no bar at all.
const REDRAW: Duration = Duration::from_millis(300);

/// Does `work`, which is to count up to about `total`.
pub(super) fn with_progress_bar<T>(title: &'static str, total: u64, work: impl FnOnce(&Progress) -> T) -> T {
    let progress = &Progress::default();
    if !stderr().is_terminal() {
        return work(progress);
    }
    thread::scope(|scope| {
        let (_until_done, done) = channel::<()>();
        scope.spawn(move || {
            let style = ProgressStyle::with_template("{prefix} {wide_bar} {percent:>3}%, {eta} left");
            let bar =
                ProgressBar::new(total).with_style(style.expect("the template is valid")).with_prefix(title);
            while done.recv_timeout(REDRAW) == Err(RecvTimeoutError::Timeout) {
                bar.set_position(progress.done().min(total));
            }
            bar.finish_and_clear();
        });
        work(progress)
    })
}
