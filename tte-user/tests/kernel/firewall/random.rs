//! Random rule sets, with the kernel as the judge: it refuses to send a packet that its output chain drops.

use std::net::{IpAddr, SocketAddr};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use socket2::{Domain, Socket, Type};
use tte::kernel::{Family, Selector};

use super::{OUTPUT, distinctions, load, router};
use crate::mirrored::read_kernel;

/// Each in the words of nftables and of iptables.
const PATHS: [[&str; 2]; 6] = [
    ["oifname e1", "-o e1"],
    ["oifname e2", "-o e2"],
    ["oif != e1", "! -o e1"],
    ["oifname \"e*\"", "-o e+"],
    ["", ""],
    ["", ""],
];
const DESTINATIONS: [[&str; 2]; 5] = [
    ["ip daddr 20.0.0.0/8", "-d 20.0.0.0/8"],
    ["ip daddr != 20.128.0.0/9", "! -d 20.128.0.0/9"],
    ["ip daddr 20.128.0.0-30.0.0.9", "-m iprange --dst-range 20.128.0.0-30.0.0.9"],
    ["", ""],
    ["", ""],
];
const PORTS: [[&str; 2]; 5] = [
    ["udp dport 53", "-p udp --dport 53"],
    ["udp dport >= 100", "-p udp ! --dport 0:99"],
    ["udp dport { 53, 100-199 }", "-p udp -m multiport --dports 53,100:199"],
    ["meta l4proto udp", "-p udp"],
    ["meta l4proto udp", "-p udp"],
];
const MARKS: [[&str; 2]; 4] = [
    ["meta mark & 1 == 1", "-m mark --mark 1/1"],
    ["meta mark != 0", "-m mark ! --mark 0"],
    ["", ""],
    ["", ""],
];
const CHAINS: [&str; 3] = ["OUTPUT", "one", "two"];

/// One packet for each combination of the conditions above.
fn packets() -> impl Iterator<Item = (SocketAddr, u32)> {
    let addresses = [[20, 0, 0, 1], [20, 200, 0, 1], [30, 0, 0, 1], [40, 0, 0, 1]];
    let targets =
        addresses.into_iter().flat_map(|it| [9, 53, 150, 300].map(|port| SocketAddr::from((it, port))));
    targets.flat_map(|target| [0, 1, 2].map(|mark| (target, mark)))
}

fn is_sent(device: &str, target: SocketAddr, mark: u32) -> bool {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
    socket.bind_device(Some(device.as_bytes())).unwrap();
    socket.set_mark(mark).unwrap();
    match socket.send_to(&[], &target.into()) {
        Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => false,
        result => result.map(|_| true).unwrap(),
    }
}

fn selects(selector: &Selector, target: SocketAddr, mark: u32) -> bool {
    selector.source.is_none_or(|it| it.contains(&IpAddr::from([10, 1, 0, 1])))
        && selector.destination.is_none_or(|it| it.contains(&target.ip()))
        && selector.protocol.is_none_or(|it| it == 17)
        && selector.destination_ports.as_ref().is_none_or(|it| it.contains(&target.port()))
        && selector.mark.is_none_or(|it| mark & it.mask == it.value)
}

/// The same rules as a table of nftables, and as input for iptables-restore.
fn rule_set(random: &mut StdRng) -> [String; 2] {
    let (mut nft, mut iptables) = (String::new(), String::new());
    let policy = if random.random_ratio(1, 4) { "drop" } else { "accept" };
    for (position, chain) in CHAINS.iter().enumerate() {
        let head = if position == 0 { format!("{OUTPUT} policy {policy};") } else { String::new() };
        nft += &format!("chain {chain} {{ {head}\n");
        for _ in 0..random.random_range(1..5) {
            let tests = [&PATHS[..], &DESTINATIONS, &PORTS, &MARKS].map(|kind| *kind.choose(random).unwrap());
            let [words, options] = [0, 1].map(|language| tests.map(|test| test[language]).join(" "));
            let (verdict, target) = match (random.random_range(0..7), CHAINS[position + 1..].choose(random)) {
                (0 | 1, Some(next)) => (format!("jump {next}"), format!("-j {next}")),
                (2, Some(next)) => (format!("goto {next}"), format!("-g {next}")),
                (other, _) => {
                    let verdict = ["accept", "drop", "return"][other % 3];
                    (verdict.to_owned(), format!("-j {}", verdict.to_uppercase()))
                }
            };
            nft += &format!("{words} {verdict}\n");
            iptables += &format!("-A {chain} {options} {target}\n");
        }
        nft += "}\n";
    }
    let policy = policy.to_uppercase();
    [format!("ip t {{ {nft} }}"), format!("*filter\n:OUTPUT {policy}\n:one -\n:two -\n{iptables}COMMIT\n")]
}

#[test]
fn what_the_kernel_drops_only_on_the_backup_stays_and_otherwise_nothing_does() {
    for (seed, program) in (0..).zip(["nft", "iptables-nft-restore", "iptables-legacy-restore -w"]) {
        let (namespace, mut random) = (router(), StdRng::seed_from_u64(seed));
        let mut counts = [0; 2];
        for _ in 0..60 {
            let [nft, iptables] = rule_set(&mut random);
            match program {
                "nft" => load(&namespace, &nft),
                _ => drop(namespace.sh(&format!("{program} <<END\n{iptables}END\n")).unwrap()),
            }
            let found = distinctions(&read_kernel(&namespace), Family::Ipv4);
            let verdicts =
                |(target, mark)| (target, mark, ["e1", "e2"].map(|device| is_sent(device, target, mark)));
            let all: Vec<_> = namespace.enter(|| packets().map(verdicts).collect());
            let is_alike = all.iter().all(|(.., [on_link, on_backup])| !on_link || *on_backup);
            assert!(!is_alike || found.is_empty(), "{program}\n{nft}\n{found:#?}");
            for &(target, mark, [_, on_backup]) in all.iter().filter(|(.., [on_link, _])| *on_link) {
                let stays = found.iter().any(|it| selects(&it.selector, target, mark));

                assert!(stays || on_backup, "{program}: {target} mark {mark}\n{nft}\n{found:#?}");
                counts[usize::from(stays)] += 1;
            }
        }
        assert!(counts.iter().all(|&count| count > 50), "{counts:?}");
    }
}
