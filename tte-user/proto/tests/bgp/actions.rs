//! Extended communities, and the actions that they stand for.

use tte_core::config::RouteTarget;
use tte_core::rules::{Actions, Redirect};
use tte_core::units::Rate;
use tte_proto::bgp::Refusal;
use tte_proto::bgp::flowspec::{Communities, FlowspecActions, Unsendable};
use tte_proto::bgp::packet::Attributes;

use crate::bytes::{DISCARD, hex};

const FD00_2: &str = "fd000000000000000000000000000002";

fn redirects() -> Vec<(RouteTarget, Redirect)> {
    let targets = ["65001:70000", "70000:1", "192.0.2.1:1", "[fd00::2]:1"];
    targets.map(|target| (target.parse().unwrap(), Redirect::Backup(target.into()))).into()
}

/// Communities of 20 octets follow a bar.
fn read(text: &str, next_hop: &[u8]) -> Result<Actions, Refusal> {
    let (short, long) =
        text.split_once('|').map_or((hex(text), Vec::new()), |(short, long)| (hex(short), hex(long)));
    let mut attributes = Attributes::with_communities(short.as_chunks().0, long.as_chunks().0);
    attributes.next_hop = next_hop;
    FlowspecActions::read(&attributes).unwrap().actions(&redirects())
}

fn to(way: Redirect) -> Actions {
    Actions { redirect: Some(way), ..Actions::default() }
}

fn via(address: &str) -> Actions {
    to(Redirect::NextHop(address.parse().unwrap()))
}

#[test]
fn each_action_is_read_and_written() {
    let (none, backup) = (Actions::default, |name: &str| to(Redirect::Backup(name.into())));
    for (text, actions) in [
        ("", none()),
        (DISCARD, Actions { discard: true, ..none() }),
        ("8006 0000 4fba43b7", Actions { rate_limit: Some(Rate::from_mbps(50_000)), ..none() }),
        ("800c 0000 42c80000", Actions { packet_limit: Some(100), ..none() }),
        ("8007 000000000001 8009 00000000002e", Actions { continues: true, mark: Some(46), ..none() }),
        ("010c 0a030002 0000", via("10.3.0.2")),
        (&format!("| 000c {FD00_2} 0000"), via("fd00::2")),
        ("8008 fde9 00011170", backup("65001:70000")),
        ("8208 00011170 0001", backup("70000:1")),
        ("8108 c0000201 0001", backup("192.0.2.1:1")),
        (&format!("| 000d {FD00_2} 0001"), backup("[fd00::2]:1")),
    ] {
        assert_eq!(read(text, &[]).as_ref(), Ok(&actions), "{text}");
        let communities = Communities::of(&actions, &redirects()).unwrap();
        let written = communities.attributes();
        assert_eq!(
            [written.extended_communities.as_flattened(), written.ipv6_communities.as_flattened()].concat(),
            hex(text)
        );
    }
    assert_eq!(Communities::of(&backup("b"), &redirects()), Err(Unsendable::NoTarget("b".into())));
}

#[test]
fn other_spellings_mean_the_same() {
    for (text, usual) in [
        ("8006 fde9 bf800000", DISCARD),
        ("800c 0000 80000000", DISCARD),
        ("8006 0000 7f800000 0002 fde9 00000001", ""),
        ("800c 0000 43480000 800c 0000 42c80000", "800c 0000 42c80000"),
        ("8009 ffffffffffee", "8009 00000000002e"),
        ("8108 0a030002 0000", "010c 0a030002 0000"),
        ("0800 000000000000", "010c 0a030002 0000"),
    ] {
        assert_eq!(read(text, &[10, 3, 0, 2]).unwrap(), read(usual, &[]).unwrap(), "{text}");
    }
}

#[test]
fn what_cannot_be_done_exactly_refuses_the_whole_rule() {
    for (text, cause) in [
        ("8007 000000000002", "sampling"),
        ("010c 0a030002 0001", "a copy"),
        ("0800 000000000000", "without a next hop"),
        ("0702 0000fde9 4001", "interfaces"),
        ("800c 0000 3f000000", "below one"),
        ("8009 000000000001 8009 000000000002", "two marks"),
        ("010c 0a030002 0000 8208 00011170 0001", "two redirects"),
        ("8008 fde9 00000009", "route target 65001:9"),
    ] {
        let refusal = read(&format!("{DISCARD} {text}"), &[]).unwrap_err().to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
}
