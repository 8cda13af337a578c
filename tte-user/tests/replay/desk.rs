//! A directory with a configuration, in which `tte` is run.

use std::fmt::Write as _;
use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::Value;
use tempfile::TempDir;
use tte_lab::Outcome;

/// Two links of 100 Mbit/s, one the backup of the other.
pub const CONFIG: &str = "\
[[link]]
interface = 'pri'
capacity = '100Mbit'
[[link]]
interface = 'bak'
capacity = '100Mbit'
[[backup]]
protects = 'pri'
interface = 'bak'
via = '10.3.0.2'
";

pub const STRATEGIES: [&str; 6] =
    ["random", "no-elephants", "max-fit", "min-fit", "best-fit", "max-fit-elephants"];

pub struct Desk(TempDir);

impl Desk {
    /// It holds [`CONFIG`] as `tte.toml`.
    pub fn new() -> Self {
        let desk = Self(TempDir::new().unwrap());
        desk.write("tte.toml", CONFIG);
        desk
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> &Self {
        fs::write(self.path(name), bytes).unwrap();
        self
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.0.path());
        command
    }

    /// Runs `tte` with the words of `line`.
    pub fn run(&self, line: &str) -> Outcome {
        let mut command = self.command(env!("CARGO_BIN_EXE_tte"));
        command.args(line.split_whitespace());
        Outcome::of(command).unwrap()
    }

    pub fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).json().unwrap()
    }

    /// The JSON of a replay of `trace` with `tte.toml`.
    pub fn replay(&self, trace: impl AsRef<[u8]>, options: &str) -> Value {
        self.write("trace", trace).json(&format!("replay --trace trace --config tte.toml {options}"))
    }

    /// Checks that `line` is bad input, with a message that contains `fault`.
    #[track_caller]
    pub fn assert_refused(&self, line: &str, fault: &str) {
        let outcome = self.run(line);
        assert!(outcome.code == Some(2) && outcome.stderr.contains(fault), "expected {fault:?}: {outcome}");
        assert_eq!(outcome.stdout, "");
    }
}

/// CSV in which 20 prefixes share each of `loads`, in Mbit/s, for 30 s.
pub fn even_trace(loads: &[u32]) -> String {
    let mut text = String::from("time,flow,bps\n");
    for (step, load) in loads.iter().enumerate() {
        for flow in 0..20 {
            writeln!(text, "{},10.9.{flow}.0/24,{}", step * 30, load * 50_000).unwrap();
        }
    }
    text
}

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

/// A JSON number, or NaN, which fails every comparison.
pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

/// The entry of a list that has `name` under `key`.
#[track_caller]
pub fn named<'a>(entries: &'a Value, key: &str, name: &str) -> &'a Value {
    list(entries).iter().find(|entry| entry[key] == name).unwrap_or_else(|| panic!("no {name} in {entries}"))
}

#[track_caller]
pub fn assert_warns(result: &Value, warning: &str) {
    let warnings = &result["warnings"];
    assert!(list(warnings).iter().any(|line| line.as_str().unwrap().contains(warning)), "{warnings}");
}
