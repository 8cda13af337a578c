//! `[pcep]`, its backups, and the file of `tte pce`.

use super::parse;
use crate::config::{Config, PceConfig};

const MANUAL: &str = include_str!("../../../../../docs/pcep.md");
const LSP: &str = "[[backup]]\nprotects = 'eth1'\nfrom = 'pce'\nendpoint = '192.0.2.4'\n";

#[test]
fn a_backup_needs_only_its_endpoint_and_takes_plain_ip_of_that_family() {
    let config = parse(&format!("[pcep]\npeer = '192.0.2.9'\nLINK {LSP}")).unwrap();
    let backup = &config.backups[0];
    assert_eq!((backup.name.as_str(), config.pcep.unwrap().peer.port()), ("eth1-to-192.0.2.4", 4189));
    assert_eq!(
        (&backup.scope.prefixes, backup.scope.label_flows),
        (&vec!["0.0.0.0/0".parse().unwrap()], false)
    );
}

#[test]
fn faults_of_a_router_name_their_remedy() {
    let cases = [
        ("", "", "add a section [pcep]"),
        ("peer = 'pce.example'", "", "is not an IP address and port"),
        ("peer = '192.0.2.9'\nsource = '::ffff:224.0.0.1'", "", "is not a host's address"),
        ("peer = '192.0.2.9'\nsource = '2001:db8::1'", "", "differ in address family"),
        ("peer = '192.0.2.9'\ndead-timer = '30s'", "", "must be longer than keepalive"),
        ("peer = '192.0.2.9'\nkeepalive = '1.5s'", "", "write whole seconds"),
        ("peer = '192.0.2.9'", "via = '192.0.2.1'", "finds the path"),
        (
            "peer = '192.0.2.9'",
            "auto-bandwidth = { adjustment-interval = '1m' }",
            "longer than an adjustment interval",
        ),
        (
            "peer = '192.0.2.9'",
            "auto-bandwidth = { overflow-threshold = { rate = '1M' } }",
            "count is missing",
        ),
        (
            "peer = '192.0.2.9'",
            "auto-bandwidth = { minimum-bandwidth = '2M', maximum-bandwidth = '1M' }",
            "is above",
        ),
        ("peer = '192.0.2.9'", "[[pce.peer]]", "is for the file of `tte pce`"),
        ("peer = '192.0.2.9'", LSP, "has it too"),
        (
            "peer = '192.0.2.9'",
            "BACKUP via = '192.0.2.1'\nendpoint = '192.0.2.4'",
            "it is for from = \"pce\"",
        ),
    ];
    for (pcep, more, part) in cases {
        let section = if pcep.is_empty() { "" } else { "[pcep]" };
        let error = parse(&format!("{section}\n{pcep}\nLINK {LSP}{more}")).expect_err(part);
        assert!(error.message.contains(part), "{error}");
    }
}

#[test]
fn a_pce_listens_on_loopback_and_needs_a_peer() {
    let parse = |text: &str| PceConfig::parse(text.as_bytes(), "pce.toml");
    let peer = "[[pce.peer]]\naddress = '192.0.2.1'\n";
    assert_eq!(parse(peer).unwrap().listen.to_string(), "127.0.0.1:4189");
    for (text, part) in [
        ("", "add a [[pce.peer]]"),
        ("[pce]", "add a [[pce.peer]]"),
        (&peer.repeat(2), "has it too"),
        (&format!("[pce]\nhigh = '1Gbit'\n{peer}"), "write a percentage"),
    ] {
        assert!(parse(text).unwrap_err().message.contains(part), "{text}");
    }
}

#[test]
fn the_examples_of_the_manual_are_valid() {
    let examples: Vec<_> =
        MANUAL.split("```toml").skip(1).filter_map(|block| block.split("```").next()).collect();
    assert!(!examples.is_empty());
    for example in examples {
        match example.contains("[pce]") {
            true => drop(PceConfig::parse(example.as_bytes(), "pce.toml").unwrap()),
            false => drop(Config::parse(example.as_bytes(), "tte.toml").unwrap()),
        }
    }
}
