//! The rates that root qdiscs shape to.

use std::collections::BTreeMap;
use std::io;

use libc::{TCA_KIND, TCA_OPTIONS};
use netlink_packet_core::Parseable;
use netlink_packet_route::tc::{TcHandle, TcHeader, TcMessageBuffer};
use tte_core::units::Rate;

use super::netlink::{Attributes, Client, Request, absent_is_empty, emitted, u32_at, u64_at};

const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_RATE64: u16 = 4;
const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_CEIL64: u16 = 7;
const TCA_HFSC_USC: u16 = 3;
const TCA_CAKE_BASE_RATE64: u16 = 2;
/// Of `rate.rate` in `struct tc_tbf_qopt`.
const TBF_RATE_OFFSET: usize = 8;
/// Of `ceil.rate` in `struct tc_htb_opt`.
const HTB_CEIL_OFFSET: usize = 20;
/// Of `m2` in `struct tc_service_curve`.
const HFSC_SLOPE_OFFSET: usize = 8;

/// By the index of each interface whose root qdisc is a tbf, cake, htb or hfsc that limits all of its classes.
pub fn read_shaper_rates() -> io::Result<BTreeMap<u32, Rate>> {
    let mut client = Client::open(libc::NETLINK_ROUTE)?;
    let roots = client.collect(&Request::dump(libc::RTM_GETQDISC, &emitted(&TcHeader::default())), |body| {
        let (header, attributes) = split(body).filter(|(header, _)| header.parent == TcHandle::ROOT)?;
        let kind = attributes.text(TCA_KIND)?;
        Some((header, qdisc_rate(&kind, &attributes.nested(TCA_OPTIONS)), kind))
    });
    let mut rates = BTreeMap::new();
    for (root, own, kind) in absent_is_empty(roots)? {
        let bytes = if matches!(&*kind, "htb" | "hfsc") { sum_of_classes(&mut client, &root)? } else { own };
        let rate = bytes.filter(|&bytes| bytes > 0).map(|bytes| Rate::from_f64(bytes as f64 * 8.0));
        rates.extend(rate.map(|rate| (root.index.cast_unsigned(), rate)));
    }
    Ok(rates)
}

/// In bytes a second, like all of the kernel's rates.
pub(super) fn qdisc_rate(kind: &str, options: &Attributes<'_>) -> Option<u64> {
    match kind {
        "tbf" => wide_rate(options, TCA_TBF_RATE64, (TCA_TBF_PARMS, TBF_RATE_OFFSET)),
        "cake" => u64_at(options.get(TCA_CAKE_BASE_RATE64)?, 0),
        _ => None,
    }
}

/// The most that the top classes of a qdisc may send together, if each has a limit.
pub(super) fn sum_of_classes(client: &mut Client, root: &TcHeader) -> io::Result<Option<u64>> {
    let request =
        Request::dump(libc::RTM_GETTCLASS, &emitted(&TcHeader { index: root.index, ..TcHeader::default() }));
    let limits = client.collect(&request, |body| {
        let (class, attributes) = split(body).filter(|(class, _)| class.handle.major == root.handle.major)?;
        let options = attributes.nested(TCA_OPTIONS);
        match &*attributes.text(TCA_KIND)? {
            "htb" if class.parent == TcHandle::ROOT => {
                Some(wide_rate(&options, TCA_HTB_CEIL64, (TCA_HTB_PARMS, HTB_CEIL_OFFSET)))
            }
            // hfsc has a root class of its own, with the handle of the qdisc.
            "hfsc" if class.parent == root.handle => Some(
                options.get(TCA_HFSC_USC).and_then(|curve| u32_at(curve, HFSC_SLOPE_OFFSET)).map(u64::from),
            ),
            _ => None,
        }
    });
    Ok(absent_is_empty(limits)?.into_iter().try_fold(0_u64, |sum, limit| sum.checked_add(limit?)))
}

/// A rate that has an attribute of its own only if it needs more than 32 bits.
fn wide_rate(options: &Attributes<'_>, wide: u16, (narrow, offset): (u16, usize)) -> Option<u64> {
    options
        .get(wide)
        .and_then(|value| u64_at(value, 0))
        .or_else(|| u32_at(options.get(narrow)?, offset).map(u64::from))
}

pub(super) fn split(body: &[u8]) -> Option<(TcHeader, Attributes<'_>)> {
    let buffer = TcMessageBuffer::new_checked(body).ok()?;
    Some((TcHeader::parse(&buffer).ok()?, Attributes(buffer.payload())))
}
