//! Reading a table that a policy rule looks up. Such tables are small, so each is read whole when it may have changed.

use std::collections::BTreeMap;
use std::io;
use std::time::Instant;

use ipnet::IpNet;
use tte_core::flow::FlowKey;
use tte_engine::system::{Family, MAX_TABLE_ROUTES, Route};

use super::candidates::Candidates;
use super::entry::Entry;
use super::lifetimes::next_look;
use super::objects::Objects;
use super::selection::{Context, select};
use super::space::Space;
use super::{decode, load};
use crate::kernel::netlink::{Answer, Client, absent_is_empty};

#[derive(Debug, Default)]
pub struct OtherTable {
    /// The prefixes that have a route which the kernel may use.
    pub routes: BTreeMap<IpNet, Route>,
    /// When to read it again, for the sake of a route with a lifetime.
    pub due: Option<Instant>,
}

impl OtherTable {
    /// Gives `None` for a table of more than [`MAX_TABLE_ROUTES`] prefixes.
    pub fn read(family: Family, id: u32) -> io::Result<Option<Self>> {
        // A dump can only be abandoned along with its socket.
        let mut client = Client::open(libc::NETLINK_ROUTE)?;
        let space = if family == Family::Ipv4 { Space::Ipv4 } else { Space::Ipv6 };
        client.send(&load::request(space, id))?;
        let (mut prefixes, mut answer) = (BTreeMap::<IpNet, Candidates>::new(), Answer::Continues);
        while answer == Answer::Continues {
            answer = absent_is_empty(client.receive(|message| {
                let mut entry = Entry::default();
                if let Some(FlowKey::Prefix(prefix)) = decode::route(message.body, &mut entry)
                    && (entry.space, entry.table) == (space, id)
                {
                    prefixes.entry(prefix).or_default().push(entry);
                }
            }))?;
            if prefixes.len() > MAX_TABLE_ROUTES {
                return Ok(None);
            }
        }

        let entries = || prefixes.values().flat_map(|candidates| &candidates.0);
        let mut context = Context::default();
        if entries().any(|entry| entry.object.is_some()) {
            context.objects = Objects::read(&mut client)?;
        }
        let now = Instant::now();
        let due = entries().filter(|it| it.changes_silently()).map(|it| next_look(it.lifetime, now)).min();
        let routes =
            prefixes.iter().filter_map(|(&prefix, all)| Some((prefix, select(all, &context).route?)));
        Ok(Some(Self { routes: routes.collect(), due }))
    }
}
