//! FRR's answers, over a vty socket.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixListener;

use serde_json::{Value, json};
use tte::feeds::frr::{Ospf, Vty, reroutes};
use tte_core::backups::LocalInterface;

use crate::Target;

pub const ZEBRA: Target = Target { name: "frr-routes", run: zebra, seeds: routes };
pub const OSPF: Target = Target { name: "frr-ospf", run: ospf, seeds: databases };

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

fn ospf(input: &[u8]) -> bool {
    let addresses = vec!["10.1.0.1/24".parse().unwrap()];
    let interface = LocalInterface { ifindex: 2, port: 2, addresses, stations: Vec::new() };
    answered(input, Ospf::read).is_ok_and(|ospf| !ospf.surveys(&[interface]).is_empty())
}

fn databases() -> Vec<Vec<u8>> {
    let lsa = |own: u8, far: u8| {
        let links = json!({
            "a": {"neighborRouterId": far.to_string(), "routerInterfaceAddress": format!("10.1.0.{own}"), "tos0Metric": 9},
            "b": {"designatedRouterAddress": "10.2.0.1", "tos0Metric": 5},
            "c": {"networkAddress": format!("10.9.{own}.0"), "networkMask": "255.255.255.0"},
        });
        json!({"lsaAge": 1, "advertisingRouter": own.to_string(), "routerLinks": links})
    };
    let segments = json!([{"prefix": "10.9.2.0/24", "sid": 2, "nexthop": "10.1.0.1"}]);
    let node = json!({"routerID": "2", "srgbLabel": 16000, "srgbSize": 99, "extendedPrefix": segments, "extendedLink": segments});
    let database = json!({"routerId": "1", "routerLinkStates": {"areas": {"0": [lsa(1, 2), lsa(2, 1)]}}});
    answers(&[database, json!({"srNodes": [node]})])
}
