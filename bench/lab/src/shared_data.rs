//! Real-world data sets, which live beside the repository rather than in it.

use std::env;
use std::io::{Write, stderr};
use std::path::{Path, PathBuf};

/// The file or directory `name` in `../shared/data`, or `None`, after saying why, if it is absent.
///
/// # Panics
///
/// If it is absent and `CI` is `true`, so that CI cannot pass by skipping.
pub fn shared_data(name: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/data").join(name);
    if path.exists() {
        return Some(path);
    }
    assert!(!env::var("CI").is_ok_and(|ci| ci == "true"), "CI needs ../shared/data/{name}, which is absent");
    // The test harness would hide an `eprintln!` of a test that passes.
    let _ = writeln!(stderr(), "skipped: ../shared/data/{name} is absent");
    None
}
