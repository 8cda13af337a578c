//! The tables of iptables-legacy. The layouts are those of `ip_tables.h`, `ip6_tables.h` and `x_tables.h`.

use std::collections::BTreeMap;
use std::io;

use super::iptables_socket::{self, Blob, BuiltIn, HOOKS};
use super::ruleset::{Chain, Entrance, IPV4, IPV6, Rule, Table};
use crate::kernel::netlink::{array_at, text, u16_at, u32_at};
use crate::kernel::{Family, InterfacePattern, OutputTest};

const CHAIN_NAMES: [&str; HOOKS] = ["PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"];
const INV_VIA_OUT: u8 = 0x02;
/// The size and name that head a match or target.
const EXTENSION_HEADER: usize = 32;
/// The verdict of the standard target that drops. One that is not negative is the offset to jump to.
const DROP: i32 = -libc::NF_DROP - 1;

/// Offsets in `struct ipt_entry` or `struct ip6t_entry`.
struct Layout {
    output: usize,
    output_mask: usize,
    inversions: usize,
    /// Of the target's offset. The next entry's follows it.
    offsets: usize,
    matches: usize,
}

const IPV4_LAYOUT: Layout = Layout { output: 32, output_mask: 64, inversions: 83, offsets: 88, matches: 112 };
const IPV6_LAYOUT: Layout = Layout {
    output: 80,
    output_mask: 112,
    inversions: 132,
    offsets: 140,
    matches: 164usize.next_multiple_of(align_of::<u64>()),
};

pub fn read() -> io::Result<Vec<Table>> {
    let mut tables = Vec::new();
    for (family, families, program, layout) in
        [(Family::Ipv4, IPV4, "iptables", IPV4_LAYOUT), (Family::Ipv6, IPV6, "ip6tables", IPV6_LAYOUT)]
    {
        for name in iptables_socket::table_names(family)? {
            let chains = chains(&iptables_socket::fetch(family, &name)?, &layout);
            tables.push(Table { title: format!("{program}-legacy chain {name}"), families, chains });
        }
    }
    tables.sort_by(|a, b| a.title.cmp(&b.title));
    Ok(tables)
}

/// A table for IPv4 whose first entry is the policy of its last built-in chain.
pub fn saved(entries: &[u8]) -> Table {
    let blob =
        Blob { entries: entries.into(), built_in: vec![BuiltIn { hook: HOOKS - 1, start: 0, policy: 0 }] };
    Table { title: "saved".into(), families: IPV4, chains: chains(&blob, &IPV4_LAYOUT) }
}

fn chains(blob: &Blob, layout: &Layout) -> BTreeMap<String, Chain> {
    let entries: Vec<_> = entries(&blob.entries, layout).collect();
    // A chain of the user's is headed by an `ERROR` entry with its name, and jumps go to the entry after that.
    let starts: BTreeMap<usize, String> = (entries.iter())
        .filter_map(|entry| Some((entry.offset + entry.bytes.len(), entry.heading()?)))
        .chain(blob.built_in.iter().map(|chain| (chain.start, CHAIN_NAMES[chain.hook].to_owned())))
        .collect();

    let mut chains = BTreeMap::<String, Chain>::new();
    for entry in entries.iter().filter(|entry| entry.heading().is_none()) {
        let Some((_, name)) = starts.range(..=entry.offset).next_back() else { continue };
        let chain = chains.entry(name.clone()).or_default();
        if let Some(built_in) = blob.built_in.iter().find(|chain| chain.policy == entry.offset) {
            chain.entrance = Entrance::of_ip_hook(built_in.hook as u32);
            chain.drops = entry.verdict() == Some(DROP);
        } else {
            let jump =
                entry.verdict().and_then(|verdict| starts.get(&usize::try_from(verdict).ok()?)).cloned();
            let mut rule =
                Rule { tests: entry.output_test(layout).into_iter().collect(), jump, ..Rule::default() };
            entry.extensions(layout).for_each(|name| rule.note_extension(&name));
            chain.rules.push(rule);
        }
    }
    chains
}

struct Entry<'a> {
    offset: usize,
    bytes: &'a [u8],
    target: &'a [u8],
}

fn entries<'a>(table: &'a [u8], layout: &Layout) -> impl Iterator<Item = Entry<'a>> {
    let mut offset = 0;
    std::iter::from_fn(move || {
        let rest = table.get(offset..)?;
        let length = usize::from(u16_at(rest, layout.offsets + size_of::<u16>())?);
        let bytes = rest.get(..length).filter(|_| length >= layout.matches)?;
        let entry = Entry { offset, bytes, target: bytes.get(u16_at(bytes, layout.offsets)?.into()..)? };
        offset += length;
        Some(entry)
    })
}

fn extension_name(extension: &[u8]) -> Option<String> {
    extension.get(size_of::<u16>()..EXTENSION_HEADER).map(text)
}

impl Entry<'_> {
    /// The name of the chain that this entry heads.
    fn heading(&self) -> Option<String> {
        (extension_name(self.target)? == "ERROR").then(|| text(&self.target[EXTENSION_HEADER..]))
    }

    /// The verdict of the standard target, which has no name.
    fn verdict(&self) -> Option<i32> {
        extension_name(self.target).filter(String::is_empty)?;
        u32_at(self.target, EXTENSION_HEADER).map(u32::cast_signed)
    }

    /// The names of the matches and the target.
    fn extensions(&self, layout: &Layout) -> impl Iterator<Item = String> {
        let mut rest = &self.bytes[layout.matches..];
        std::iter::from_fn(move || {
            let (extension, after) = rest.split_at_checked(u16_at(rest, 0)?.into())?;
            rest = after;
            extension_name(extension)
        })
    }

    fn output_test(&self, layout: &Layout) -> Option<OutputTest> {
        let name: [u8; libc::IFNAMSIZ] = array_at(self.bytes, layout.output)?;
        let mask: [u8; libc::IFNAMSIZ] = array_at(self.bytes, layout.output_mask)?;
        // The mask of a wildcard stops short of the terminator.
        let patterns = vec![match &name[..mask.iter().take_while(|&&byte| byte != 0).count()] {
            [] => return None,
            whole if whole.contains(&0) => InterfacePattern::Name(text(whole)),
            start => InterfacePattern::Prefix(text(start)),
        }];
        let inverted = self.bytes.get(layout.inversions)? & INV_VIA_OUT != 0;
        Some(if inverted { OutputTest::NoneOf(patterns) } else { OutputTest::OneOf(patterns) })
    }
}
