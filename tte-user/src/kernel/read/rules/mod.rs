//! Policy rules, with the tables that they look up.

pub mod decode;
mod flatten;
mod lookup;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Instant;

use netlink_packet_route::rule::RuleHeader;
use tte_engine::system::{Family, PolicyRule};

use self::decode::{Listed, Target};
use self::lookup::Lookup;
use crate::kernel::fib::OtherTable;
use crate::kernel::netlink::{Client, Request, absent_is_empty, emitted, family_number, link};

/// What, besides the rules themselves, a reading of them depends on.
#[derive(Debug, Default)]
pub struct Dependencies {
    /// The tables that were read, each with whether it is within the limit in some family.
    pub tables: BTreeMap<u32, bool>,
    /// When a route of theirs may have expired or returned.
    pub due: Option<Instant>,
}

/// The rules that can override the main table. `read_table` is [`OtherTable::read`] or a stand-in.
pub fn read(
    client: &mut Client,
    read_table: fn(Family, u32) -> io::Result<Option<OtherTable>>,
) -> io::Result<(Vec<PolicyRule>, Dependencies)> {
    let (mut rules, mut dependencies) = (Vec::new(), Dependencies::default());
    for family in Family::ALL {
        // A kernel without policy routing has only the main table.
        let Some(listed) = list(client, family)? else { continue };
        let listed = flatten::reachable(&listed);
        let lookups = listed
            .iter()
            .filter_map(|it| if let Target::Table(lookup) = it.target { Some(lookup) } else { None });
        let lookups: BTreeSet<Lookup> = lookups.collect();
        let mut tables = BTreeMap::new();
        for id in lookups.iter().filter(|it| it.needs_routes()).map(|it| it.table).collect::<BTreeSet<_>>() {
            let table = read_table(family, id)?;
            *dependencies.tables.entry(id).or_default() |= table.is_some();
            if let Some(OtherTable { routes, due }) = table {
                dependencies.due = dependencies.due.into_iter().chain(due).min();
                tables.insert(id, routes);
            }
        }
        let needs_groups = lookups.iter().any(|lookup| lookup.suppress_group.is_some());
        let groups = if needs_groups { read_groups(client)? } else { BTreeMap::new() };
        let actions: BTreeMap<_, _> =
            lookups.iter().map(|&it| (it, it.action(tables.get(&it.table), &groups))).collect();
        rules.extend(flatten::flatten(family, listed, |lookup| actions[&lookup].clone()));
    }
    Ok((rules, dependencies))
}

fn list(client: &mut Client, family: Family) -> io::Result<Option<Vec<Listed>>> {
    let header = RuleHeader { family: family_number(family).into(), ..RuleHeader::default() };
    let request = Request::dump(libc::RTM_GETRULE, &emitted(&header));
    absent_is_empty(client.collect(&request, |body| decode::decode(family, body)).map(Some))
}

fn read_groups(client: &mut Client) -> io::Result<BTreeMap<u32, u32>> {
    let groups = client.collect(&link::request(), |body| {
        let (header, attributes) = link::split(body)?;
        Some((header.index, attributes.u32(libc::IFLA_GROUP)?))
    });
    Ok(groups?.into_iter().collect())
}
