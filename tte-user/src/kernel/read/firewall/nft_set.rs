//! The elements of nftables sets and maps.

use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use super::nftables::{HEADER, NFTA_TABLE, TableId, message_type};
use crate::kernel::netlink::{Attributes, Client, Request, absent_is_empty};

pub const NFTA_DATA_VALUE: u16 = 1;
const NFTA_SET_ELEM_LIST_SET: u16 = 2;
const NFTA_SET_ELEM_LIST_ELEMENTS: u16 = 3;
const NFTA_SET_ELEM_KEY: u16 = 1;
const NFTA_SET_ELEM_DATA: u16 = 2;
const NFTA_SET_ELEM_FLAGS: u16 = 3;
const NFT_SET_ELEM_INTERVAL_END: u32 = 1;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Element {
    /// Absent on the element `*`, which matches what no other does.
    pub key: Option<Vec<u8>>,
    /// False if the key is the first one past an interval. Such an end sorts before a start with the same key.
    pub starts: bool,
    /// The attributes of what a map gives for the key.
    pub data: Vec<u8>,
}

/// The sets that have been asked for so far. The others may be huge, and are never read.
#[derive(Default)]
pub struct Sets(BTreeMap<(TableId, Vec<u8>), Rc<[Element]>>);

impl Sets {
    /// The elements of a set, sorted.
    pub fn elements(
        &mut self,
        client: &mut Client,
        table: &TableId,
        set: &[u8],
    ) -> io::Result<Rc<[Element]>> {
        let key = (table.clone(), set.to_vec());
        if let Some(known) = self.0.get(&key) {
            return Ok(known.clone());
        }
        let request = Request::dump(message_type(libc::NFT_MSG_GETSETELEM), &[table.family, 0, 0, 0])
            .attribute(NFTA_TABLE, &table.name)
            .attribute(NFTA_SET_ELEM_LIST_SET, set);
        let messages = absent_is_empty(client.collect(&request, |body| {
            Some(
                Attributes::after(HEADER, body)
                    .list(NFTA_SET_ELEM_LIST_ELEMENTS)
                    .map(decode)
                    .collect::<Vec<_>>(),
            )
        }))?;
        let mut elements: Vec<_> = messages.into_iter().flatten().collect();
        elements.sort();
        Ok(self.0.entry(key).or_insert(elements.into()).clone())
    }
}

fn decode(element: Attributes) -> Element {
    Element {
        key: element.nested(NFTA_SET_ELEM_KEY).get(NFTA_DATA_VALUE).map(<[u8]>::to_vec),
        starts: element.be32(NFTA_SET_ELEM_FLAGS).unwrap_or(0) & NFT_SET_ELEM_INTERVAL_END == 0,
        data: element.get(NFTA_SET_ELEM_DATA).unwrap_or_default().to_vec(),
    }
}
