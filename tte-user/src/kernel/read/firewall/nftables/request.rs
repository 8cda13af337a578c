//! Requests to nftables, and its count of transactions.

use std::io;

use crate::kernel::netlink::{Attributes, Client, Request, absent_is_empty};
use crate::kernel::read::firewall::encoding::HEADER;

pub const NFTA_GEN_ID: u16 = 1;
/// The same in the messages of rules, sets and elements: the name of the chain or the set.
pub const NFTA_OWNER: u16 = 2;

pub fn message_type(command: i32) -> u16 {
    (libc::NFNL_SUBSYS_NFTABLES << u8::BITS | command) as u16
}

/// The kernel's count of transactions, or `None` if it lacks nftables.
pub fn generation(client: &mut Client) -> io::Result<Option<u32>> {
    let request = Request::new(message_type(libc::NFT_MSG_GETGEN), &[0; HEADER]);
    match client.collect(&request, |body| Attributes::after(HEADER, body).be32(NFTA_GEN_ID)) {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(None),
        result => Ok(absent_is_empty(result)?.pop()),
    }
}

/// Whether a dump that ended at generation `read_at` may have met this transaction.
pub fn may_have_met(transaction: u32, read_at: u32) -> bool {
    read_at.wrapping_sub(transaction).cast_signed() >= 0
}

/// Passes each answer's body to `each`. The kernel calls a dump inconsistent after any transaction, so that is
/// ignored: the notifications tell whether the transaction touched what was dumped.
pub fn ask(client: &mut Client, request: &Request, mut each: impl FnMut(&[u8])) -> io::Result<()> {
    match client.ask(request, |message| each(message.body)) {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
        result => absent_is_empty(result),
    }
}
