//! The tables of ebtables-legacy. The layouts are those of `ebtables.h`.
//!
//! A rule's protocol, output interfaces and verdict are understood. All else is taken to depend on the path.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;
use tte_engine::system::Hook;
use tte_engine::system::ruleset::{
    Base, Chain, Field, Property, Rule, RuleNumber, Scope, Step, Table, Test, Unknown, Value, Verdict,
};

use super::ebtables_socket;
use super::encoding::{BOTH, name};
use crate::kernel::netlink::u32_at;

/// In the order in which their chains run at one hook.
const TABLES: [&str; 3] = ["broute", "nat", "filter"];

/// The size of `struct ebt_entries`, which heads a chain, and the places of its fields.
const HEADING: usize = 48;
const CHAIN_NAME: usize = 4;
const POLICY: usize = 40;

/// The size of `struct ebt_entry`, and the places of its fields.
const ENTRY: usize = 112;
const INVERSIONS: usize = 4;
const PROTOCOL: usize = 8;
const INPUT: usize = 10;
const LOGICAL_INPUT: usize = 26;
const OUTPUT: usize = 42;
const LOGICAL_OUTPUT: usize = 58;
const WATCHERS_OFFSET: usize = 100;
const TARGET_OFFSET: usize = 104;
const NEXT_OFFSET: usize = 108;
/// Where the data of `struct ebt_entry_target` begins.
const TARGET_DATA: usize = 40;

const EBT_NOPROTO: u32 = 0x02;
const EBT_802_3: u32 = 0x04;
const EBT_MACS: u32 = 0x18;
const EBT_IPROTO: u32 = 0x01;
const EBT_IOUT: u32 = 0x04;
const EBT_ILOGICALOUT: u32 = 0x40;
/// Ends the name of an interface that stands for all that start so.
const WILDCARD: u8 = 1;
/// A verdict that is not negative is the offset of the chain to jump to.
const ACCEPT: i32 = -1;
const DROP: i32 = -2;
const CONTINUE: i32 = -3;
const RETURN: i32 = -4;

/// Fetches the tables whole at each reading, since the kernel announces no changes.
#[derive(Default)]
pub struct Poller {
    /// The tables that the kernel has said it lacks.
    absent: BTreeSet<&'static str>,
}

impl Poller {
    pub fn read(&mut self) -> io::Result<Vec<Arc<Table>>> {
        let has_module = |name: &str| Path::new("/sys/module").join(name).exists();
        let mut tables = Vec::new();
        for (priority, name) in (0..).zip(TABLES) {
            // Asking for a table would load its module. What is built into the kernel may not be listed.
            if !has_module(&format!("ebtable_{name}"))
                && (has_module("ebtables/initstate") || self.absent.contains(name))
            {
                continue;
            }
            match ebtables_socket::fetch(name) {
                Ok(entries) => tables.push(table(name, priority, &entries).into()),
                Err(Errno::ENOPROTOOPT | Errno::ENOENT) => drop(self.absent.insert(name)),
                Err(Errno::EINVAL) => return Err(io::ErrorKind::Interrupted.into()),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(tables)
    }
}

fn table(table_name: &str, priority: i32, bytes: &[u8]) -> Table {
    let records: Vec<_> = records(bytes).collect();
    let is_heading = |record: &[u8]| record.len() == HEADING;
    let headings = records.iter().filter(|(_, record)| is_heading(record));
    let names: BTreeMap<_, _> =
        headings.map(|(at, record)| (*at, name(&record[CHAIN_NAME..POLICY]))).collect();
    let chain = |records: &[(usize, &[u8])]| {
        let ((at, heading), entries) = records.split_first()?;
        let (name, policy) = (names.get(at)?, u32_at(heading, POLICY)?.cast_signed());
        let base = hook(name).map(|hook| Base { hook, priority, nat: false, drops: policy == DROP });
        // A chain of the user's has a policy too.
        let last = base.is_none().then(|| vec![Step::Verdict(verdict(policy, &names))]);
        let all = entries.iter().map(|(_, entry)| steps(entry, &names)).chain(last);
        let rules = (1..).zip(all).map(|(at, steps)| Rule::new(RuleNumber::Position(at), steps).into());
        Some((name.clone(), Arc::new(Chain { base, rules: rules.collect() })))
    };
    let chains = records.chunk_by(|_, (_, next)| !is_heading(next)).filter_map(chain).collect();
    Table {
        title: format!("ebtables-legacy chain {table_name}"),
        families: BOTH,
        chains,
        sets: BTreeMap::new(),
    }
}

/// The headings of chains and their entries, each with its offset.
fn records(table: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let mut offset = 0;
    std::iter::from_fn(move || {
        let (at, rest) = (offset, table.get(offset..)?);
        let length = match u32_at(rest, 0)? {
            0 => HEADING,
            _ => (u32_at(rest, NEXT_OFFSET)? as usize).max(ENTRY),
        };
        offset += length;
        Some((at, rest.get(..length)?))
    })
}

/// Routed traffic never crosses a bridge's `FORWARD` chain.
fn hook(chain: &str) -> Option<Hook> {
    match chain {
        "BROUTING" | "PREROUTING" | "INPUT" => Some(Hook::BridgeInput),
        "OUTPUT" => Some(Hook::BridgeOutput),
        "POSTROUTING" => Some(Hook::BridgePostrouting),
        _ => None,
    }
}

fn verdict(number: i32, chains: &BTreeMap<usize, String>) -> Verdict {
    match number {
        ACCEPT => Verdict::Accept,
        DROP => Verdict::Drop,
        CONTINUE => Verdict::Continue,
        RETURN => Verdict::Return,
        offset => chains.get(&(offset as usize)).cloned().map_or(Verdict::Queue, Verdict::Jump),
    }
}

/// `entry` is at least [`ENTRY`] long.
fn steps(entry: &[u8], chains: &BTreeMap<usize, String>) -> Vec<Step> {
    let word = |at| u32_at(entry, at).unwrap_or(0);
    let (flags, is_inverted) = (word(0), |bit: u32| word(INVERSIONS) & bit != 0);
    let mut tests = Vec::new();
    if flags & (EBT_NOPROTO | EBT_802_3) == 0 {
        let test = Test::equal(Value::Read(Field::EtherType.place(2)), &entry[PROTOCOL..][..2]);
        tests.push(test.inverted_if(is_inverted(EBT_IPROTO)));
    }
    for (field, at, bit) in [
        (Field::Output(Property::Name), OUTPUT, EBT_IOUT),
        (Field::OutputBridge, LOGICAL_OUTPUT, EBT_ILOGICALOUT),
    ] {
        let name = &entry[at..][..libc::IFNAMSIZ];
        if let Some(end @ 1..) = name.iter().position(|&byte| byte == 0 || byte == WILDCARD) {
            let name = &name[..end + usize::from(name[end] == 0)];
            tests.push(Test::equal(Value::Read(field.place(name.len())), name).inverted_if(is_inverted(bit)));
        }
    }
    let has_matches = word(WATCHERS_OFFSET) as usize > ENTRY;
    if has_matches || flags & (EBT_MACS | EBT_802_3) != 0 || entry[INPUT] != 0 || entry[LOGICAL_INPUT] != 0 {
        tests.push(Test::Unknown(Unknown::new("...", entry, Scope::Path)));
    }
    let target = entry.get(word(TARGET_OFFSET) as usize..).unwrap_or_default();
    let action = match (name(target), u32_at(target, TARGET_DATA)) {
        (name, Some(number)) if name == "standard" => Step::Verdict(verdict(number.cast_signed(), chains)),
        (name, _) => Step::Effect(Unknown::new(name, entry, Scope::Path)),
    };
    tests.into_iter().map(Step::Test).chain([action]).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn damaged_table_gives_no_more_rules_than_it_has_room_for(
            words in prop::collection::vec(prop_oneof![Just(0), 100..200_u32, any::<u32>()], 0..200)
        ) {
            let table = table("filter", 0, bytemuck::cast_slice(&words));
            let rules: usize = table.chains.values().map(|chain| chain.rules.len()).sum();
            prop_assert!(rules * HEADING <= size_of_val(&words[..]));
        }
    }
}
