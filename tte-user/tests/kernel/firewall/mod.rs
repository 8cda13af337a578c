//! nftables and both kinds of iptables. The link is e1 and its backup e2.

mod following;
mod iptables;
mod nftables;
mod random;

use tte::kernel::{Distinction, Family, KernelState, Origin, Selector};
use tte_lab::Namespace;

use crate::mirrored::read_kernel;

const LINK: u32 = 11;
const BACKUP: u32 = 12;
const FORWARD: &str = "type filter hook forward priority 0;";
const OUTPUT: &str = "type filter hook output priority 0;";
const SOURCE_NAT: &str = "type nat hook postrouting priority 100;";

/// A router with an address of each family on the link and the backup, which are in group 7, and a third interface.
fn router() -> Namespace {
    let namespace = Namespace::new("router").unwrap();
    for n in 1..=3 {
        let group = if n < 3 { 7 } else { 0 };
        let commands = format!(
            "link add e{n} index 1{n} group {group} type veth peer name p{n} index 2{n}
             link set e{n} up
             link set p{n} up
             address add 10.{n}.0.1/24 dev e{n}
             address add fd00:{n}::1/64 dev e{n} nodad"
        );
        namespace.ip(&commands).unwrap();
    }
    namespace
}

/// Replaces all of nftables.
fn load(namespace: &Namespace, tables: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("flush ruleset\ntable {tables}\n")).unwrap();
    namespace.sh(&format!("nft -f {}", file.path().display())).unwrap();
}

fn distinctions(kernel: &KernelState, family: Family) -> Vec<Distinction> {
    let via = if family == Family::Ipv4 { "10.2.0.2" } else { "fd00:2::2" };
    tte::kernel::distinctions(kernel, LINK, BACKUP, via.parse().unwrap(), family)
}

/// What stays on the link, in words.
fn kept(kernel: &KernelState, family: Family) -> String {
    let in_words = |Distinction { selector, cause }: Distinction| {
        let Selector { source, destination, origin, mark, protocol, source_ports, destination_ports } =
            selector;
        let origin = origin.map(|origin| match origin {
            Origin::Local => "local".to_owned(),
            Origin::Transit => "transit".to_owned(),
            Origin::Interface(index) => format!("in {}", kernel.interface(index).unwrap().name),
        });
        let words = [
            origin,
            source.map(|it| format!("from {it}")),
            destination.map(|it| format!("to {it}")),
            protocol.map(|it| format!("proto {it}")),
            source_ports.map(|it| format!("sport {it:?}")),
            destination_ports.map(|it| format!("dport {it:?}")),
            mark.map(|it| format!("mark {:#x}/{:#x}", it.value, it.mask)),
        ];
        let words = words.into_iter().flatten().reduce(|all, next| format!("{all} {next}"));
        format!("{}{}", if cause.is_nat() { "NAT " } else { "" }, words.unwrap_or("all".into()))
    };
    let mut all: Vec<_> = distinctions(kernel, family).into_iter().map(in_words).collect();
    all.sort();
    all.join("; ")
}

/// Applies each input in turn, and reports all for which something else than expected is kept.
#[track_caller]
fn expect_kept(namespace: &Namespace, family: Family, apply: impl Fn(&str), cases: &[(&str, &str)]) {
    let mut wrong = String::new();
    for (input, expected) in cases {
        apply(input);
        let found = kept(&read_kernel(namespace), family);
        if found != *expected {
            wrong += &format!("{input:.300}\n  keeps {found:?}, expected {expected:?}\n");
        }
    }
    assert!(wrong.is_empty(), "{wrong}");
}

fn first_cause(namespace: &Namespace, family: Family) -> String {
    distinctions(&read_kernel(namespace), family).first().map(|it| it.cause.to_string()).unwrap_or_default()
}
