//! Follows nftables over nfnetlink. The numbers are those of `nf_tables.h`.

mod chain_copy;
mod expressions;
mod loads;
mod registers;
mod request;
mod set_copy;
mod sets;
mod sockets;
mod table_copy;
mod tables;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tte_engine::system::ruleset::Table;

use self::chain_copy::RuleChange;
use self::request::{NFTA_GEN_ID, NFTA_OWNER, generation, may_have_met};
use self::sockets::{Counter, Notifications};
use self::table_copy::TableCopy;
pub use self::tables::ip_hook;
use self::tables::{ChainHead, TableId};
use super::encoding::{HEADER, name};
use crate::kernel::netlink::{Attributes, Client, Message};

/// Since Linux 6.3 a deletion that may fail silently has messages of its own.
const NFT_MSG_DESTROYTABLE: i32 = 26;
const NFT_MSG_DESTROYCHAIN: i32 = 27;
const NFT_MSG_DESTROYRULE: i32 = 28;
const NFT_MSG_DESTROYSET: i32 = 29;
const NFT_MSG_DESTROYSETELEM: i32 = 30;
/// How often reading is tried while changes keep overtaking it.
const ATTEMPTS: usize = 3;
/// How often what can change without a notification is read.
const POLL_INTERVAL: Duration = Duration::from_millis(700);

/// A copy of the tables, and what is known to have changed since.
#[derive(Default)]
pub struct Follower {
    /// Absent when no kernel answers.
    sockets: Option<(Notifications, Counter)>,
    state: State,
    polled: Option<Instant>,
}

#[derive(Default)]
struct State {
    tables: BTreeMap<TableId, TableCopy>,
    /// The generation at which the tables and base chains were listed. Absent if they must be listed again.
    listed_at: Option<u32>,
    /// What the transaction that is being announced does to chains that have been read.
    rule_changes: BTreeMap<(TableId, String), Vec<RuleChange>>,
    changes_chains: bool,
    /// The tables may differ from those that were last given out.
    has_news: bool,
}

impl Follower {
    /// Starts to listen. It is `None` if the kernel lacks nftables.
    pub fn start(client: &mut Client) -> io::Result<Option<Self>> {
        let start =
            |_| Ok(Self { sockets: Some((Notifications::open()?, Counter::default())), ..Self::default() });
        generation(client)?.map(start).transpose()
    }

    /// The tables, unless they are surely as the last call gave them.
    pub fn read(&mut self, client: &mut Client, now: Instant) -> io::Result<Option<Vec<Arc<Table>>>> {
        if self.polled.is_none_or(|polled| now - polled >= POLL_INTERVAL) {
            self.polled = Some(now);
            self.state.poll();
        }
        self.take_notifications(now);
        for _ in 0..ATTEMPTS {
            if self.state.listed_at.is_none() {
                self.state.list(client)?;
            }
            let mut counter = self.sockets.as_mut().map(|(_, counter)| counter);
            for (id, table) in &mut self.state.tables {
                self.state.has_news |= table.refresh(client, counter.as_deref_mut(), id, now)?;
            }
            if !self.state.has_news {
                return Ok(None);
            }
            let tables = self.state.tables.values().filter_map(TableCopy::model).collect();
            self.take_notifications(now);
            if self.state.listed_at.is_some() && self.state.tables.values().all(TableCopy::was_read_whole) {
                self.state.has_news = false;
                return Ok(Some(tables));
            }
        }
        Err(io::Error::new(io::ErrorKind::Interrupted, "it keeps changing"))
    }

    fn take_notifications(&mut self, now: Instant) {
        let Some((notifications, _)) = &mut self.sockets else { return };
        if !notifications.drain(|message| self.state.note(message, now)) {
            self.state = State { has_news: true, ..State::default() };
        }
    }
}

impl State {
    fn poll(&mut self) {
        for table in self.tables.values_mut() {
            table.poll();
            self.listed_at.take_if(|_| table.head.changes_silently());
        }
    }

    fn list(&mut self, client: &mut Client) -> io::Result<()> {
        let heads = tables::read(client)?;
        self.listed_at = Some(generation(client)?.unwrap_or(0));
        self.has_news |= !heads.keys().eq(self.tables.keys());
        let mut old = std::mem::take(&mut self.tables);
        for (id, head) in heads {
            let mut table = old.remove(&id).unwrap_or_default();
            table.set_head(head);
            self.tables.insert(id, table);
        }
        Ok(())
    }

    fn note(&mut self, message: Message, now: Instant) {
        let (command, attributes) = (i32::from(message.kind as u8), Attributes::after(HEADER, message.body));
        if command == libc::NFT_MSG_NEWGEN {
            return self.commit(attributes.be32(NFTA_GEN_ID).unwrap_or(0));
        }
        let Some(id) = TableId::of(message.body) else { return };
        if matches!(command, libc::NFT_MSG_NEWTABLE | libc::NFT_MSG_DELTABLE | NFT_MSG_DESTROYTABLE) {
            self.has_news |= self.tables.remove(&id).is_some();
            self.listed_at = None;
        }
        let is_about_chain =
            matches!(command, libc::NFT_MSG_NEWCHAIN | libc::NFT_MSG_DELCHAIN | NFT_MSG_DESTROYCHAIN);
        self.changes_chains |= is_about_chain;
        let Some(table) = self.tables.get_mut(&id) else { return };
        let owner = attributes.get(NFTA_OWNER).map(name).unwrap_or_default();
        match command {
            _ if is_about_chain => {
                let chain = ChainHead::decode(id.family, &attributes);
                self.listed_at
                    .take_if(|_| chain.base.is_some() || table.head.bases.contains_key(&chain.name));
                table.note_chain(chain, command == libc::NFT_MSG_NEWCHAIN);
            }
            libc::NFT_MSG_NEWRULE | libc::NFT_MSG_DELRULE | NFT_MSG_DESTROYRULE
                if table.has_chain(&owner) =>
            {
                let change = RuleChange::decode(command == libc::NFT_MSG_NEWRULE, message.flags, &attributes);
                self.rule_changes.entry((id, owner)).or_default().push(change);
            }
            libc::NFT_MSG_NEWSET | libc::NFT_MSG_DELSET | NFT_MSG_DESTROYSET => table.forget_set(&owner),
            libc::NFT_MSG_NEWSETELEM | libc::NFT_MSG_DELSETELEM | NFT_MSG_DESTROYSETELEM => {
                table.note_elements(&owner, now);
            }
            _ => {}
        }
    }

    fn commit(&mut self, transaction: u32) {
        let changes_chains = std::mem::take(&mut self.changes_chains);
        self.listed_at.take_if(|listed_at| changes_chains && may_have_met(transaction, *listed_at));
        for ((id, chain), changes) in std::mem::take(&mut self.rule_changes) {
            if let Some(table) = self.tables.get_mut(&id) {
                table.note_rules(&chain, changes, transaction);
            }
        }
    }
}
