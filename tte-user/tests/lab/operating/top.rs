//! `tte top`, in tmux.

use std::collections::BTreeSet;

use anyhow::Result;
use tempfile::TempDir;
use tte_lab::{Family, Outcome, Signal};

use super::until_text;
use crate::harness::{BINARY, Lab, SURGE, Tte};

/// A server of its own in the sender's namespace, with which it ends.
struct Tmux<'a> {
    lab: &'a Lab,
    directory: TempDir,
}

impl<'a> Tmux<'a> {
    /// Runs `tte top`, and then says how it ended and whether the terminal is as it was.
    fn top(lab: &'a Lab, tte: &Tte) -> Result<Self> {
        let tmux = Self { lab, directory: TempDir::new()? };
        let script = r#"old=$(stty -g); "$0" top --socket "$1"; echo ended $?; [ $old = $(stty -g) ] && echo sane; read x"#;
        let socket = tte.installation.socket().display().to_string();
        tmux.run(&["new-session", "-d", "-x", "120", "-y", "40", "sh", "-c", script, BINARY, &socket])?;
        Ok(tmux)
    }

    fn run(&self, arguments: &[&str]) -> Result<String> {
        let mut command = self.lab.sender.command("tmux");
        command.args(["-u", "-f", "/dev/null", "-S"]).arg(self.directory.path().join("tmux")).args(arguments);
        Outcome::of(command)?.success()
    }

    fn shows(&self, parts: &[&str]) -> Result<String> {
        until_text(parts, || self.run(&["capture-pane", "-p"]))
    }

    fn resize(&self, width: &str, height: &str) -> Result<String> {
        self.run(&["resize-window", "-x", width, "-y", height])
    }
}

#[test]
fn top_shows_a_relief_at_any_size_and_leaves_the_terminal_as_it_was() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let tte = Tte::start(&lab, &lab.config())?;
    let tmux = Tmux::top(&lab, &tte)?;
    tmux.shows(&["Diverted flows: 0"])?;
    let _traffic = lab.send(lab.load(SURGE))?;
    let everything =
        ["diverting", "┌ pri ", "┌ bak ", "high 80%", "low 50%", "Largest flows: ", "10.9.", ": moved "];
    let screen = tmux.shows(&everything)?;
    let dots: BTreeSet<_> = screen.chars().filter(|it| ('\u{2801}'..='\u{28ff}').contains(it)).collect();
    assert!(dots.len() > 4, "there are only the four thresholds:\n{screen}");

    tmux.resize("60", "24")?;
    tmux.run(&["send-keys", "Down"])?;
    tmux.shows(&["\n┌ bak "])?;
    tmux.resize("1", "1")?;
    tmux.resize("24", "6")?;
    tmux.shows(&["STATE\n", "diverting\n", "Events"])?;
    tmux.run(&["send-keys", "q"])?;
    tmux.shows(&["ended 0", "sane"]).map(drop)
}

#[test]
fn top_marks_a_lost_daemon_finds_it_again_and_quits_while_it_hangs() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let mut tte = Tte::start(&lab, &lab.config())?;
    let refused = tte.ask(&["top"])?;
    assert!(refused.code == Some(2) && refused.stderr.contains("needs a terminal"), "{refused}");

    let tmux = Tmux::top(&lab, &tte)?;
    tmux.shows(&["normal"])?;
    tte.end(Signal::SIGTERM)?;
    tmux.shows(&["NO ANSWER"])?;
    tte.restart(&lab.router)?;
    tte.ask(&["pause", "pri"])?.success()?;
    tmux.shows(&["normal, paused"])?;
    tte.signal(Signal::SIGSTOP)?;
    let ended = tmux.run(&["send-keys", "C-c"]).and_then(|_| tmux.shows(&["ended 0", "sane"]));
    tte.signal(Signal::SIGCONT)?;
    ended.map(drop)
}
