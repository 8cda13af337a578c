//! What the kernel says of itself. A newer one may say anything.

use libc::{AF_INET, AF_INET6, AF_MPLS};
use tte::kernel::read_saved;

use crate::Target;

pub const NETLINK: Target = Target { name: "netlink", run, seeds };

fn run(input: &[u8]) -> bool {
    let Ok((kernel, routes)) = read_saved(input) else { return false };
    !(kernel.interfaces.is_empty() && routes.is_empty() && kernel.firewall.chains.is_empty())
}

/// Attributes, each a number of the kernel's headers and a value.
fn nest(attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (kind, value) in attributes {
        bytes.extend([4 + value.len() as u16, *kind].map(u16::to_ne_bytes).as_flattened());
        bytes.extend(*value);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes
}

/// An answer to the request `asked`, or a notification if that is zero.
fn message(asked: u16, kind: u16, header: &[u8], attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let body = [header, &nest(attributes)].concat();
    let words = [16 + body.len() as u32, kind.into(), asked.into(), 0];
    [words.map(u32::to_ne_bytes).as_flattened(), &body].concat()
}

/// Its `RTM_GET` number is two more than its `RTM_NEW`.
fn dumped(kind: u16, header: &[u8], attributes: &[(u16, &[u8])]) -> Vec<u8> {
    message(kind + 2, kind, header, attributes)
}

fn seeds() -> Vec<Vec<u8>> {
    vec![
        interfaces(),
        routes(|kind| kind + 2),
        routes(|_| 0),
        nftables(),
        iptables(),
        [interfaces(), routes(|_| 0)].concat(),
    ]
}

const ONE: &[u8] = &1_u32.to_ne_bytes();
const TWO: &[u8] = &2_u32.to_ne_bytes();
const IPV4: &[u8] = &[10, 0, 0, 2];
const IPV6: &[u8] = &[0xfd; 16];

fn interfaces() -> Vec<u8> {
    let link = |index: &[u8], kind: &[u8], relation: u16| {
        let info =
            nest(&[(1, kind), (2, &nest(&[(1, ONE), (5, &[0x81, 0])])), (5, &nest(&[(1, &[0]), (2, &[0])]))]);
        let settings = nest(&[(AF_INET as u16, &nest(&[(1, &[1; 32])]))]);
        let attributes = [
            (3, &b"e\0"[..]),
            (1, &[2; 6]),
            (4, &[220, 5, 0, 0]),
            (relation, ONE),
            (18, &info),
            (26, &settings),
        ];
        dumped(libc::RTM_NEWLINK, &[&[0, 0, 1, 0], index, &[0x41, 0, 1, 0], &[0; 4]].concat(), &attributes)
    };
    let (family, on_two) = (AF_INET as u8, [&[0; 4], TWO, ONE, &[0; 8]].concat());
    [
        link(ONE, b"bond\0", libc::IFLA_MASTER),
        link(TWO, b"vlan\0", libc::IFLA_LINK),
        dumped(libc::RTM_NEWADDR, &[&[family, 24, 0, 0], TWO].concat(), &[(1, IPV4), (2, IPV4)]),
        dumped(
            libc::RTM_NEWNEIGH,
            &[&[family, 0, 0, 0], TWO, &[2, 0, 0, 1]].concat(),
            &[(1, IPV4), (2, &[2; 6])],
        ),
        dumped(libc::RTM_NEWQDISC, &on_two, &[(1, b"clsact\0")]),
        dumped(libc::RTM_NEWTFILTER, &on_two, &[(1, b"bpf\0"), (2, &nest(&[(7, b"other\0")]))]),
        dumped(
            libc::RTM_NEWRULE,
            &[family, 8, 0, 0, 9, 0, 0, 1, 0, 0, 0, 0],
            &[(1, IPV4), (3, b"e\0"), (6, TWO), (22, &[6]), (24, &[80, 0, 90, 0])],
        ),
        dumped(
            libc::RTM_NEWRULE,
            &[family, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0],
            &[(4, TWO), (10, ONE), (16, ONE)],
        ),
    ]
    .concat()
}

fn routes(asked: fn(u16) -> u16) -> Vec<u8> {
    const RTM_NEWNEXTHOP: u16 = 104;
    let route = |kind, family: i32, length, attributes: &[(u16, &[u8])]| {
        let header = [family as u8, length, 0, 0, libc::RT_TABLE_MAIN, 0, 0, libc::RTN_UNICAST, 0, 0, 0, 0];
        message(asked(kind), kind, &header, attributes)
    };
    let object =
        |attributes: &[(u16, &[u8])]| message(asked(RTM_NEWNEXTHOP), RTM_NEWNEXTHOP, &[0; 8], attributes);
    let (new, label) = (libc::RTM_NEWROUTE, &[0, 6, 0x41, 0][..]);
    let member = |index: &[u8]| [&[28, 0, 0, 0], index, &nest(&[(5, IPV6)])].concat();
    let segments = nest(&[(1, &[ONE, &[0, 2, 4, 0, 0, 0, 0, 0], IPV6].concat())]);
    [
        object(&[(1, ONE), (5, TWO), (6, IPV4)]),
        object(&[(1, TWO), (2, &[ONE, &[0; 4]].concat())]),
        route(new, AF_INET, 0, &[(30, TWO)]),
        route(new, AF_INET, 32, &[(1, IPV4), (4, TWO), (5, IPV4), (21, &[1, 0]), (22, &nest(&[(1, label)]))]),
        route(new, AF_INET, 32, &[(1, IPV4), (4, TWO), (6, TWO), (21, &[5, 0]), (22, &segments)]),
        route(new, AF_INET6, 128, &[(1, IPV6), (9, &[member(ONE), member(TWO)].concat())]),
        route(new, AF_MPLS, 20, &[(1, label), (4, TWO), (18, &[&[2, 0], IPV4].concat()), (19, label)]),
        route(new, AF_INET6, 0, &[(4, TWO), (5, IPV6), (12, &[TWO; 8].concat())]),
        route(new, AF_INET6, 128, &[(1, IPV6), (2, IPV6), (4, TWO)]),
        route(libc::RTM_DELROUTE, AF_INET6, 128, &[(1, IPV6), (4, ONE), (5, IPV6)]),
    ]
    .concat()
}

fn nftables() -> Vec<u8> {
    let object = |asked: i32, attributes: &[(u16, &[u8])]| {
        let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | asked) as u16;
        message(kind, kind - 1, &[1, 0, 0, 0], &[&[(1, &b"t\0"[..])], attributes].concat())
    };
    let number = |value: i32| value.to_be_bytes();
    let expression = |name: &[u8], data: &[(u16, &[u8])]| nest(&[(1, &nest(&[(1, name), (2, &nest(data))]))]);
    let rule = |chain: &[u8], all: &[&[u8]]| object(libc::NFT_MSG_GETRULE, &[(2, chain), (4, &all.concat())]);
    let (name, jump) = (nest(&[(1, b"eth1\0")]), nest(&[(2, &nest(&[(2, b"d\0")]))]));
    let output = expression(b"meta\0", &[(1, &number(1)), (2, &number(libc::NFT_META_OIFNAME))]);
    let compare = expression(b"cmp\0", &[(1, &number(1)), (2, &number(0)), (3, &name)]);
    [
        object(libc::NFT_MSG_GETTABLE, &[]),
        object(libc::NFT_MSG_GETCHAIN, &[(3, b"c\0"), (4, &nest(&[(1, &number(4))])), (5, &number(0))]),
        object(libc::NFT_MSG_GETCHAIN, &[(3, b"d\0")]),
        object(libc::NFT_MSG_GETSETELEM, &[(3, &nest(&[(1, &nest(&[(1, &name), (2, &jump)]))]))]),
        rule(b"c\0", &[&output, &compare, &expression(b"immediate\0", &[(2, &jump)])]),
        rule(b"c\0", &[&output, &expression(b"lookup\0", &[(1, b"s\0"), (2, &number(1)), (3, &number(0))])]),
        rule(b"d\0", &[&expression(b"masq\0", &[])]),
    ]
    .concat()
}

/// A policy that drops, a jump for one output interface, and the chain that it leads to.
fn iptables() -> Vec<u8> {
    let entry = |output: &[u8], target: &[u8], data: &[u8]| {
        let mut entry = vec![0; 152];
        let mask = vec![0xff; output.len()];
        for (at, field) in
            [(32, output), (64, &mask), (88, &[112, 0, 152, 0]), (112, &[40]), (114, target), (144, data)]
        {
            entry[at..][..field.len()].copy_from_slice(field);
        }
        entry
    };
    let (drop, jump) = ((-1_i32).to_ne_bytes(), (3 * 152_u32).to_ne_bytes());
    [
        entry(b"", b"", &drop),
        entry(b"eth1\0", b"", &jump),
        entry(b"", b"ERROR", b"own"),
        entry(b"", b"SNAT", b""),
    ]
    .concat()
}
