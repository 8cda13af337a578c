//! Files of earlier releases. They are never replaced, since every later release must open them whole.
//!
//! In `020f263/`, that release's `tte init` wrote `init.toml`, and its daemon recorded `surge.rec`. `every-key.toml`
//! was written by hand from its manual, and its `tte check` reads it.

use tte_core::config::{Config, Mode};
use tte_core::control::{Controller, Input};
use tte_replay::input::{InputFile, Notes, Progress};
use tte_replay::recording::{Entry, digest, read_entries};

use crate::desk::{Desk, list, number};

const SURGE: &[u8] = include_bytes!("020f263/surge.rec");

#[test]
fn the_configuration_that_020f263_proposed_is_read() {
    let config = Config::parse(include_bytes!("020f263/init.toml"), "tte.toml").unwrap();
    assert_eq!(config.mode, Mode::Observe);
    assert!(config.links.iter().map(|link| &link.interface).eq(["pri", "bak", "in0"]));
}

#[test]
fn every_key_of_020f263_is_accepted_and_has_an_effect() {
    let lines: Vec<_> = include_str!("020f263/every-key.toml").lines().collect();
    let parse = |lines: &[&str]| Config::parse(lines.join("\n").as_bytes(), "tte.toml");
    let whole = Ok(parse(&lines).unwrap());
    for (at, line) in lines.iter().enumerate() {
        if line.contains(" = ") && !line.ends_with("# the default") {
            let mut without = lines.clone();
            without[at] = "";
            assert!(parse(&without) != whole, "{line} is ignored");
        }
    }
}

#[test]
fn a_recording_of_020f263_gives_every_sample_and_move() {
    let (mut controller, mut samples, mut moves) = (Controller::default(), 0, 0);
    let replay = |entry| {
        match entry {
            Entry::Seed(seed) => controller = Controller::new(seed),
            Entry::Input(input, recorded) => {
                let output = controller.apply(&input).unwrap();
                assert_eq!(digest(&output.moves), recorded, "after {samples} samples");
                samples += usize::from(matches!(input, Input::Sample(_)));
                moves += output.moves.len();
            }
            _ => {}
        }
        Ok(())
    };
    let file = InputFile::from_bytes("r", SURGE);
    read_entries(&file, &Progress::default(), &mut Notes::default(), replay).unwrap();
    // Eight seconds, in which the daemon logged that four flows left and came back.
    assert_eq!((samples, moves), (32, 8));
}

#[test]
fn a_recording_of_020f263_replays_as_it_did_in_that_release() {
    let result = Desk::new().write("r", SURGE).json("replay --trace r");
    let figures =
        ["moves", "overload_bytes", "baseline_overload_bytes"].map(|key| number(&result[key]).round());
    assert_eq!(figures, [8.0, 82_284.0, 436_597.0]);
    assert!(list(&result["warnings"]).is_empty(), "{}", result["warnings"]);
}
