//! Configurations with which the daemon does not start.

use tte_core::config::Config;
use tte_engine::plan::Plan;
use tte_engine::system::{Interface, KernelState};

use crate::router::{STATIC, kernel};

/// The file is [`STATIC`] and then `more`. The fault must name the line of it that has the number `line`.
#[track_caller]
fn assert_refused(kernel: &KernelState, more: &str, line: usize, words: &[&str]) {
    let fault = match Config::parse(format!("{STATIC}{more}").as_bytes(), "tte.toml") {
        Ok(config) => Plan::new(&config, kernel).problems.faults[0].to_string(),
        Err(fault) => fault.to_string(),
    };
    let place = format!("tte.toml:{}:", STATIC.lines().count() + line);
    assert!(fault.starts_with(&place) && words.iter().all(|word| fault.contains(word)), "{fault}");
}

#[test]
fn a_bad_tunnel_names_its_line_and_the_limit() {
    for (line, words) in [
        ("labels = [1048576]", ["labels", "1048575"]),
        ("labels = [16, 17, 18, 19, 20, 21, 22, 23, 24]", ["labels", "at most 8"]),
        ("segments = ['a::1', 'a::2', 'a::3', 'a::4', 'a::5', 'a::6', 'a::7']", ["segments", "at most 6"]),
    ] {
        assert_refused(&kernel(), line, 1, &words);
    }
}

#[test]
fn a_link_with_an_index_beyond_the_limit_is_refused() {
    let (mut kernel, index) = (kernel(), 1_000_001);
    kernel.interfaces.insert(index, Interface { index, name: "far".into(), ..kernel.interfaces[&4].clone() });
    let config = Config::parse(b"[[link]]\ninterface = 'far'", "tte.toml").unwrap();
    let fault = Plan::new(&config, &kernel).problems.faults[0].to_string();
    assert!(fault.starts_with("tte.toml: far has the index 1000001"), "{fault}");
}

#[test]
fn two_names_of_one_interface_are_one_interface() {
    let mut kernel = kernel();
    kernel.interfaces.get_mut(&1).unwrap().altnames.push("wan".into());
    assert_refused(&kernel, "[[link]]\ninterface = 'wan'", 2, &["already the link eth1 at"]);
    let backup = "[[backup]]\ninterface = 'wan'\nprotects = 'eth1'\nvia = '10.0.1.3'";
    assert_refused(&kernel, backup, 2, &["wan is the link that it protects"]);
}
