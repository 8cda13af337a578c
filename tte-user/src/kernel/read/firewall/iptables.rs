//! The tables of iptables-legacy. The layouts are those of `ip_tables.h`, `ip6_tables.h` and `x_tables.h`.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use tte_engine::system::ruleset::{
    Base, Chain, Field, Place, Property, Rule, RuleNumber, Scope, Step, Table, Test, Unknown, Value, Verdict,
    digest,
};
use tte_engine::system::{Family, Hook};

use super::encoding::{IPV4, IPV6, name};
use super::extensions::{Extension, FindIpset};
use super::ipset::Ipsets;
use super::iptables_socket::{self, Blob, BuiltIn, HOOKS};
use super::nftables::ip_hook;
use crate::kernel::netlink::{Client, u16_at, u32_at};

const CHAIN_NAMES: [&str; HOOKS] = ["PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"];
/// The size, name and revision that head a match or target.
const EXTENSION_HEADER: usize = 32;
/// The size of `struct xt_counters`, with which the fixed part of an entry ends.
const COUNTERS: usize = 16;
/// The verdicts of the standard target. One that is not negative is the offset to jump to.
const DROP: i32 = -libc::NF_DROP - 1;
const ACCEPT: i32 = -libc::NF_ACCEPT - 1;
const RETURN: i32 = -libc::NF_REPEAT - 1;
const INV_VIA_IN: u8 = 0x01;
const INV_VIA_OUT: u8 = 0x02;
const INV_SRCIP: u8 = 0x08;
const INV_DSTIP: u8 = 0x10;
const INV_FRAG: u8 = 0x20;
const INV_PROTO: u8 = 0x40;

/// What differs between `struct ipt_entry` and `struct ip6t_entry`. Both start with two addresses, their masks, two
/// interfaces, their masks and the protocol.
struct Layout {
    family: Family,
    program: &'static str,
    /// The offset of the flags. The inversions follow them.
    flags: usize,
    fragment_flag: u8,
    goto_flag: u8,
    /// The offset of the target's offset. The next entry's follows it.
    offsets: usize,
    matches: usize,
}

const LAYOUTS: [Layout; 2] = [
    Layout {
        family: Family::Ipv4,
        program: "iptables",
        flags: 82,
        fragment_flag: 1,
        goto_flag: 2,
        offsets: 88,
        matches: 112,
    },
    Layout {
        family: Family::Ipv6,
        program: "ip6tables",
        flags: 131,
        fragment_flag: 0,
        goto_flag: 4,
        offsets: 140,
        matches: 164usize.next_multiple_of(align_of::<u64>()),
    },
];

/// The tables as they were last fetched. The kernel announces no changes, so each reading fetches them whole.
#[derive(Default)]
pub struct Poller(BTreeMap<(Family, String), (Blob, Arc<Table>)>);

impl Poller {
    /// `client` is for the names of ipsets.
    pub fn read(&mut self, mut client: Option<&mut Client>) -> io::Result<Vec<Arc<Table>>> {
        let (mut old, mut ipsets) = (std::mem::take(&mut self.0), Ipsets::default());
        for layout in &LAYOUTS {
            for name in iptables_socket::table_names(layout.family)? {
                let mut blob = iptables_socket::fetch(layout.family, &name)?;
                clear_counters(&mut blob.entries, layout);
                let key = (layout.family, name);
                let table = match old.remove(&key) {
                    Some((known, table)) if known == blob => table,
                    known => {
                        let new =
                            table(&key.1, &blob, layout, &mut |index| ipsets.get(client.as_mut()?, index));
                        known
                            .map(|(_, table)| table)
                            .filter(|table| **table == new)
                            .unwrap_or_else(|| new.into())
                    }
                };
                self.0.insert(key, (blob, table));
            }
        }
        Ok(self.0.values().map(|(_, table)| Arc::clone(table)).collect())
    }
}

/// A table for IPv4 whose last built-in chain starts at the first entry, and has that as its policy.
pub fn saved(entries: &[u8]) -> Table {
    let blob =
        Blob { entries: entries.into(), built_in: vec![BuiltIn { hook: HOOKS - 1, start: 0, policy: 0 }] };
    table("saved", &blob, &LAYOUTS[0], &mut |_| None)
}

fn clear_counters(table: &mut [u8], layout: &Layout) {
    let offsets: Vec<_> = entries(table, layout).map(|entry| entry.offset).collect();
    for offset in offsets {
        table[offset + layout.matches - COUNTERS..][..COUNTERS].fill(0);
    }
}

fn priority(table: &str, hook: &Hook) -> i32 {
    match table {
        "raw" => libc::NF_IP_PRI_RAW,
        "mangle" => libc::NF_IP_PRI_MANGLE,
        "nat" if *hook == Hook::Postrouting => libc::NF_IP_PRI_NAT_SRC,
        "nat" => libc::NF_IP_PRI_NAT_DST,
        "security" => libc::NF_IP_PRI_SECURITY,
        _ => libc::NF_IP_PRI_FILTER,
    }
}

fn table(table_name: &str, blob: &Blob, layout: &Layout, ipset: FindIpset) -> Table {
    let entries: Vec<_> = entries(&blob.entries, layout).collect();
    // A chain of the user's is headed by an `ERROR` entry with its name, and jumps go to the entry after that.
    let starts: BTreeMap<usize, String> = (entries.iter())
        .filter_map(|entry| Some((entry.offset + entry.bytes.len(), entry.heading()?)))
        .chain(blob.built_in.iter().map(|chain| (chain.start, CHAIN_NAMES[chain.hook].to_owned())))
        .collect();
    let entries_from = |start| &entries[entries.partition_point(|entry| entry.offset < start)..];
    let base = |chain: &BuiltIn| {
        let hook = ip_hook(chain.hook as u32)?;
        let drops = entries_from(chain.policy).first().and_then(Entry::verdict) == Some(DROP);
        Some((
            chain.start,
            Some(Base { priority: priority(table_name, &hook), hook, nat: table_name == "nat", drops }),
        ))
    };
    let title = format!("{}-legacy chain {table_name}", layout.program);
    let (mut waiting, mut chains): (Vec<_>, _) =
        (blob.built_in.iter().filter_map(base).collect(), BTreeMap::new());
    while let Some((start, base)) = waiting.pop() {
        let Some(name) = starts.get(&start).filter(|name| !chains.contains_key(*name)) else { continue };
        let is_own = |entry: &&Entry| {
            entry.heading().is_none() && (entry.offset == start || !starts.contains_key(&entry.offset))
        };
        let mut own: Vec<_> = entries_from(start).iter().take_while(is_own).collect();
        // The last entry is the policy, or the return from a chain of the user's.
        own.pop();
        let rules = (1..).zip(own).map(|(position, entry)| {
            let target =
                entry.verdict().and_then(|verdict| starts.get_key_value(&usize::try_from(verdict).ok()?));
            waiting.extend(target.map(|(&start, _)| (start, None)));
            let steps =
                entry.steps(layout, target.map(|(_, name)| name), digest((&title, name, position)), ipset);
            Arc::new(Rule::new(RuleNumber::Position(position), steps))
        });
        chains.insert(name.clone(), Arc::new(Chain { rules: rules.collect(), base }));
    }
    let families = if layout.family == Family::Ipv4 { IPV4 } else { IPV6 };
    Table { title, families, chains, sets: BTreeMap::new() }
}

struct Entry<'a> {
    offset: usize,
    /// At least [`Layout::matches`] long.
    bytes: &'a [u8],
    matches: &'a [u8],
    target: &'a [u8],
}

fn entries<'a>(table: &'a [u8], layout: &Layout) -> impl Iterator<Item = Entry<'a>> {
    let mut offset = 0;
    std::iter::from_fn(move || {
        let rest = table.get(offset..)?;
        let bytes = rest.get(..u16_at(rest, layout.offsets + size_of::<u16>())?.into())?;
        let (head, target) = bytes.split_at_checked(u16_at(bytes, layout.offsets)?.into())?;
        let entry = Entry { offset, bytes, matches: head.get(layout.matches..)?, target };
        offset += bytes.len();
        Some(entry)
    })
}

/// The name, revision and data of a match or target.
fn parts(extension: &[u8]) -> Option<(&str, u8, &[u8])> {
    let (header, data) = extension.split_at_checked(EXTENSION_HEADER)?;
    let (&revision, header) = header.split_last()?;
    let name = header[size_of::<u16>()..].split(|&byte| byte == 0).next()?;
    Some((str::from_utf8(name).unwrap_or("?"), revision, data))
}

impl Entry<'_> {
    /// The name of the chain that this entry heads.
    fn heading(&self) -> Option<String> {
        self.target
            .get(size_of::<u16>()..)?
            .starts_with(b"ERROR\0")
            .then(|| Some(name(parts(self.target)?.2)))?
    }

    /// The verdict of the standard target, which has no name.
    fn verdict(&self) -> Option<i32> {
        let ("", _, data) = parts(self.target)? else { return None };
        u32_at(data, 0).map(u32::cast_signed)
    }

    fn steps(&self, layout: &Layout, jump: Option<&String>, instance: u64, ipset: FindIpset) -> Vec<Step> {
        let mut steps: Vec<_> = self.tests(layout).into_iter().map(Step::Test).collect();
        let extension = |bytes, position: usize| {
            let (name, revision, data) = parts(bytes)?;
            let instance = digest((instance, position));
            Some(Extension { name, revision: revision.into(), data, family: Some(layout.family), instance })
        };
        let mut rest = self.matches;
        while let Some((own, after)) = u16_at(rest, 0).and_then(|length| rest.split_at_checked(length.into()))
            && let Some(own) = extension(own, steps.len())
        {
            steps.extend(own.as_match(ipset));
            rest = after;
        }
        let is_goto = self.bytes[layout.flags] & layout.goto_flag != 0;
        steps.extend(match (self.verdict(), jump.cloned()) {
            (None, _) => {
                extension(self.target, steps.len()).map(|it| it.as_target(ipset)).unwrap_or_default()
            }
            (_, Some(chain)) => {
                vec![Step::Verdict(if is_goto { Verdict::Goto(chain) } else { Verdict::Jump(chain) })]
            }
            (Some(DROP), _) => vec![Step::Verdict(Verdict::Drop)],
            (Some(ACCEPT), _) => vec![Step::Verdict(Verdict::Accept)],
            (Some(RETURN), _) => vec![Step::Verdict(Verdict::Return)],
            // A rule without a target jumps to the next.
            (Some(0..), _) => Vec::new(),
            (Some(_), _) => vec![Step::Verdict(Verdict::Queue)],
        });
        steps
    }

    /// The tests that need no match.
    fn tests(&self, layout: &Layout) -> Vec<Test> {
        let (flags, inversions) = (self.bytes[layout.flags], self.bytes[layout.flags + 1]);
        let (source, destination) = (Place::source(layout.family), Place::destination(layout.family));
        let [input, output] =
            [Field::Input, Field::Output].map(|field| field(Property::Name).place(libc::IFNAMSIZ));
        let names = 4 * source.length;
        let mut tests = Vec::new();
        for (place, offset, inversion) in [
            (input, names, INV_VIA_IN),
            (output, names + libc::IFNAMSIZ, INV_VIA_OUT),
            (source, 0, INV_SRCIP),
            (destination, source.length, INV_DSTIP),
        ] {
            let [value, mask] =
                [offset, offset + 2 * place.length].map(|at| &self.bytes[at..][..place.length]);
            // The mask of a wildcard stops short of the name's terminator.
            let length = mask.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
            let value: Vec<_> = value.iter().zip(&mask[..length]).map(|(value, mask)| value & mask).collect();
            let inverted = inversions & inversion != 0;
            let test = || Test::equal(Value::Read(Place { length, ..place }).and(&mask[..length]), &value);
            tests.extend((length > 0 || inverted).then(|| test().inverted_if(inverted)));
        }
        if let Some(protocol @ 1..) = u16_at(self.bytes, names + 4 * libc::IFNAMSIZ) {
            let test = Test::equal(Value::Read(Place::PROTOCOL), &[protocol as u8]);
            tests.push(test.inverted_if(inversions & INV_PROTO != 0));
        }
        if flags & layout.fragment_flag != 0 {
            tests.push(
                Test::Unknown(Unknown::new("-f", (), Scope::Packet)).inverted_if(inversions & INV_FRAG != 0),
            );
        }
        tests
    }
}
