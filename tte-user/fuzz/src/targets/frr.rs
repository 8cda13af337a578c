//! FRR's answers, over a vty socket.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixListener;

use serde_json::{Value, json};
use tte::feeds::frr::{Vty, reroutes};

use crate::Target;

pub const ZEBRA: Target = Target { name: "frr-routes", run: zebra, seeds: routes };

/// What a socket holds without a reader.
const MAX_ANSWER_BYTES: usize = 64 << 10;

/// Runs `ask` against a daemon that says `input`, whatever it is asked.
fn answered<T>(input: &[u8], ask: impl FnOnce(&mut Vty) -> T) -> T {
    let directory = tempfile::tempdir().unwrap();
    let listener = UnixListener::bind(directory.path().join("frr.vty")).unwrap();
    let mut vty = Vty::connect(directory.path(), "frr").unwrap();
    let (mut daemon, _) = listener.accept().unwrap();
    daemon.write_all(&input[..input.len().min(MAX_ANSWER_BYTES)]).unwrap();
    daemon.shutdown(Shutdown::Write).unwrap();
    ask(&mut vty)
}

fn answers(all: &[Value]) -> Vec<Vec<u8>> {
    vec![all.iter().flat_map(|answer| format!("{answer}\0\0\0\0").into_bytes()).collect()]
}

fn zebra(input: &[u8]) -> bool {
    answered(input, reroutes).is_ok()
}

fn routes() -> Vec<Vec<u8>> {
    let hop =
        |ip| json!({"ip": ip, "interfaceIndex": 2, "active": true, "labels": [3, 16], "backupIndex": [0]});
    let route = |[a, b]: [&'static str; 2]| json!([{"selected": true, "metric": 20, "nexthops": [hop(a), hop(b)], "backupNexthops": [hop(b)]}]);
    let (ipv4, ipv6) = (route(["10.1.0.2", "10.2.0.2"]), route(["fe80::1", "fe80::2"]));
    answers(&[json!({"10.9.0.0/16": ipv4}), json!({}), json!({}), json!({"fd00::/16": ipv6})])
}
