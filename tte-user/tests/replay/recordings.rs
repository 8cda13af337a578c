//! Recordings. `version-1.rec` is a surge in the lab. It is never replaced, since every release must open it.

use tte_replay::input::{InputFile, Notes, Progress};
use tte_replay::recording::read_entries;

use crate::desk::{Desk, assert_warns, gzip, list, number};

pub const VERSION_1: &[u8] = include_bytes!("version-1.rec");
const HEADER_BYTES: usize = 16;

#[test]
fn a_recording_of_version_1_replays_without_a_configuration() {
    let desk = Desk::new();
    for file in [VERSION_1.to_vec(), gzip(VERSION_1)] {
        let result = desk.write("r", file).json("replay --trace r --compare --optimal");
        assert_eq!((list(&result["flows"]).len(), result["links"][0]["link"].as_str()), (48, Some("pri")));
        assert_eq!(number(&result["baseline_overload_bytes"]).round(), 676_686.0);
        assert!(number(&result["overload_bytes"]) < number(&result["baseline_overload_bytes"]) / 2.0);
    }
}

#[test]
fn a_configuration_asks_what_other_capacities_would_have_done() {
    let desk = Desk::new();
    let result = desk.replay(VERSION_1, "");
    assert_eq!((number(&result["baseline_overload_bytes"]), number(&result["moves"])), (0.0, 0.0));
    assert_warns(&result, "settings and capacities are those of tte.toml");
}

#[test]
fn a_recording_that_is_cut_anywhere_gives_its_first_entries() {
    let entries = |length: usize| {
        let (file, mut entries) = (InputFile::from_bytes("r", &VERSION_1[..length]), Vec::new());
        let keep = |entry| {
            entries.push(entry);
            Ok(())
        };
        read_entries(&file, &Progress::default(), &mut Notes::default(), keep).unwrap();
        entries
    };
    let all = entries(VERSION_1.len());
    assert!((HEADER_BYTES..VERSION_1.len()).step_by(97).all(|length| all.starts_with(&entries(length))));
    assert_eq!(entries(VERSION_1.len() - 1).len(), all.len() - 1);
}

#[test]
fn a_cut_or_damaged_recording_is_replayed_that_far_with_a_warning() {
    let desk = Desk::new();
    let whole = number(&desk.write("r", VERSION_1).json("replay --trace r")["duration_s"]);
    let middle = VERSION_1.len() / 2;
    let mut damaged = VERSION_1.to_vec();
    damaged[middle] ^= 1;
    for file in [&VERSION_1[..middle], &damaged] {
        let result = desk.write("r", file).json("replay --trace r");
        assert!((0.2..0.7).contains(&(number(&result["duration_s"]) / whole)));
        assert_warns(&result, "and was read that far");
    }
}

#[test]
fn a_later_version_or_a_bare_header_is_refused() {
    let desk = Desk::new();
    let mut later = VERSION_1.to_vec();
    later[HEADER_BYTES - 4] = 4;
    desk.write("r", later).assert_refused("replay --trace r", "r: it has version 4");
    desk.write("r", &VERSION_1[..HEADER_BYTES]).assert_refused("replay --trace r", "before its first sample");
}
