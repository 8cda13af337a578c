//! Gives a frame the headers of its exit.

use tte_ebpf::{Adjacency, Reason};

use super::arrival::Arrival;
use super::choice::Exit;
use crate::encap::{self, Payload};
use crate::headers::{Ethernet, ether_type, word};
use crate::kernel::{Frame, Packet};
use crate::unaligned;

/// Whether only the MACs change, which needs no helper call.
#[inline(always)]
pub fn is_plain(arrival: Arrival, exit: Exit) -> bool {
    arrival.offset == Ethernet::LEN
        && exit.outer.link_len == Adjacency::UNTAGGED_LEN
        && exit.outer.encap.len == 0
        && exit.inner.is_none()
}

#[inline(always)]
pub fn macs(frame: &mut Frame, adjacency: &Adjacency) -> Result<(), Reason> {
    const LEN: usize = Adjacency::UNTAGGED_LEN as usize;
    for (index, bytes) in frame.header_mut::<[[u8; 4]; LEN / 4]>(0)?.iter_mut().enumerate() {
        unaligned::store(bytes, word(&adjacency.link, index));
    }
    Ok(())
}

/// Replaces all that precedes the payload, which begins at `start`, and returns where it begins then.
///
/// Only the first step can fail, and that leaves the frame as it was.
#[inline(always)]
pub fn headers(frame: &mut Frame, start: usize, exit: Exit, payload: Payload) -> Result<usize, Reason> {
    let Exit { outer, inner } = exit;
    let type_at = usize::from(outer.link_len);
    let outer_at = type_at + size_of_val(&payload.ether_type);
    let inner_at = outer_at + usize::from(outer.encap.len);
    let inner_len = inner.map_or(0, |inner| usize::from(inner.encap.len));
    let payload = payload.with_ttl_of(&inner.unwrap_or(outer).encap);
    let wrapped = if inner_len == 0 { payload } else { Payload { ether_type: ether_type::MPLS, ..payload } };
    wrapped.check(&outer.encap)?;
    frame.resize_head(start, inner_at + inner_len)?;

    if let Some(inner) = inner.filter(|_| inner_len != 0) {
        encap::write_labels(frame, inner_at, &inner.encap, &payload)?;
    }
    let ether_type = encap::write(frame, outer_at, &outer.encap, &wrapped)?;
    frame.write_part(0, &outer.link, type_at)?;
    frame.write(type_at, &ether_type)?;
    Ok(inner_at + inner_len)
}
