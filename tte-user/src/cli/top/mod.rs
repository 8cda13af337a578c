//! `tte top`. Threads for the daemon, the keys and signals feed one loop, so it obeys while the daemon hangs.

mod chart;
mod model;
mod view;

use std::io::{self, IsTerminal, Read};
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{SigSet, Signal};
use ratatui::Terminal;
use ratatui::backend::TermionBackend;
use ratatui::termion::raw::IntoRawMode;
use ratatui::termion::screen::IntoAlternateScreen;

use self::model::{Model, Poll};
use super::Output;
use crate::api::Client;
use crate::error::BadInput;

const PERIOD: Duration = Duration::from_millis(500);
/// After this, what is on the screen is marked as old.
const PATIENCE: Duration = Duration::from_secs(5);

enum Input {
    Polled(Result<Box<Poll>>),
    Select(isize),
    Resized,
    Quit,
}

pub(super) fn execute(client: Client, output: &Output) -> Result<()> {
    ensure!(
        !output.is_json() && io::stdin().is_terminal() && io::stdout().is_terminal(),
        BadInput::new("tte top needs a terminal; over ssh add -t, and in scripts use tte status --json")
    );
    let mut model = Model::new(Poll::take(&client)?, Instant::now());
    let client = client.with_timeout(PATIENCE);

    // Blocked before any thread starts, so that the terminal is restored however this ends.
    let signals = SigSet::from_iter([Signal::SIGWINCH, Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;
    let screen = io::stdout().into_raw_mode().and_then(IntoAlternateScreen::into_alternate_screen);
    let mut terminal =
        screen.map(TermionBackend::new).and_then(Terminal::new).context("cannot use the terminal")?;
    let (sender, inputs) = mpsc::sync_channel(0);
    feed(&sender, read_key);
    feed(&sender, move || if signals.wait() == Ok(Signal::SIGWINCH) { Input::Resized } else { Input::Quit });
    feed(&sender, move || {
        thread::sleep(PERIOD);
        Input::Polled(Poll::take(&client).map(Box::new))
    });
    loop {
        terminal.draw(|frame| view::draw(frame, &model))?;
        match inputs.recv()? {
            Input::Polled(poll) => model.update(poll.map(|poll| *poll), Instant::now()),
            Input::Select(step) => model.select(step),
            Input::Resized => {}
            Input::Quit => return Ok(()),
        }
    }
}

fn feed(inputs: &SyncSender<Input>, mut next: impl FnMut() -> Input + Send + 'static) {
    let inputs = inputs.clone();
    thread::spawn(move || while inputs.send(next()).is_ok() {});
}

fn read_key() -> Input {
    const CONTROL_C: u8 = 3;
    const CONTROL_D: u8 = 4;
    let mut before = 0;
    for byte in io::stdin().lock().bytes().map_while(Result::ok) {
        // An arrow is ESC [ A or ESC O A, by the terminal's mode.
        match (std::mem::replace(&mut before, byte), byte) {
            (b'[' | b'O', b'A') | (_, b'k') => return Input::Select(-1),
            (b'[' | b'O', b'B') | (_, b'j' | b'\t') => return Input::Select(1),
            (_, b'q' | CONTROL_C | CONTROL_D) => break,
            _ => {}
        }
    }
    Input::Quit
}
