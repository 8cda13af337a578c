//! Whether IPsec has a say in forwarding.

use std::io;

use crate::kernel::netlink::{Attributes, Client, Request, absent_is_empty};

const XFRM_MSG_GETSPDINFO: u16 = 0x25;
const XFRM_MSG_GETDEFAULT: u16 = 0x28;
const XFRMA_SPD_INFO: u16 = 1;
const XFRM_USERPOLICY_BLOCK: u8 = 1;
/// In, out and forward.
const DIRECTIONS: usize = 3;
/// The fixed part of both requests, and of the answer about policies.
const HEADER: [u8; 4] = [0; 4];

/// Whether there is a policy, besides those of single sockets, or packets without one are blocked.
pub fn has_policies() -> io::Result<bool> {
    let Some(mut client) = absent_is_empty(Client::open(libc::NETLINK_XFRM).map(Some))? else {
        return Ok(false);
    };
    let counted = client.collect(&Request::new(XFRM_MSG_GETSPDINFO, &HEADER), |body| {
        // `struct xfrmu_spdinfo` starts with a count for each direction.
        let counts = Attributes::after(HEADER.len(), body).get(XFRMA_SPD_INFO)?;
        Some(counts.get(..DIRECTIONS * size_of::<u32>())?.iter().any(|&byte| byte != 0))
    })?;
    let blocked = client.collect(&Request::new(XFRM_MSG_GETDEFAULT, &HEADER), |body| {
        Some(body.get(..DIRECTIONS)?.contains(&XFRM_USERPOLICY_BLOCK))
    })?;
    Ok(counted.contains(&true) || blocked.contains(&true))
}
