//! The targets of iptables.

use tte_engine::system::Family;
use tte_engine::system::ruleset::{
    Field, Place, Scope, Step, Translated, Translation, Unknown, Value, Verdict,
};

use super::{Extension, FindIpset};

/// Targets that only watch, or clamp the MSS.
const HARMLESS: [&str; 8] = ["AUDIT", "IDLETIMER", "LED", "LOG", "NFLOG", "RATEEST", "TCPMSS", "TRACE"];
/// Targets that do the same on any path.
const EFFECTS: [&str; 11] = [
    "CHECKSUM",
    "CONNSECMARK",
    "CT",
    "ECN",
    "HL",
    "SECMARK",
    "SYNPROXY",
    "TCPOPTSTRIP",
    "TEE",
    "TPROXY",
    "TTL",
];
const NAT_HAS_ADDRESSES: u32 = 1;
const NAT_HAS_PORTS: u32 = 2;
const CT_NOTRACK: u16 = 1;
const DSCP_BITS: u8 = 0xfc;
const PRIORITY: Field = Field::Meta(libc::NFT_META_PRIORITY as u32);

pub fn decode(it: &Extension, ipset: FindIpset) -> Option<Vec<Step>> {
    let unknown = |scope| it.unknown("-j", scope);
    let computed = |place: Place, input| {
        Step::Write(place, unknown(Scope::Packet).of([Value::Read(input)]).value(place.length))
    };
    let step = match (it.name, it.revision) {
        ("REJECT", _) => Step::Verdict(Verdict::Reject("REJECT")),
        ("MASQUERADE", _) => translation(it, "MASQUERADE", Translated::Masquerade)?,
        ("SNAT", _) => translation(it, "SNAT", Translated::Source)?,
        ("DNAT", _) => translation(it, "DNAT", Translated::Destination)?,
        ("NETMAP", _) => translation(it, "NETMAP", Translated::ByHook)?,
        ("REDIRECT", _) => {
            return Some(vec![Step::Effect(unknown(Scope::Packet)), Step::Verdict(Verdict::Accept)]);
        }
        ("SNPT", _) => computed(Place::source(it.family?), Place::source(it.family?)),
        ("DNPT", _) => computed(Place::destination(it.family?), Place::destination(it.family?)),
        ("HMARK", _) => computed(Place::MARK, Place::source(it.family?)),
        ("MARK", 2) => change(Place::MARK, it.u32(4)?, constant(it.u32(0)?)),
        ("CONNMARK", 1 | 2) => connection_mark(it)?,
        ("CLASSIFY", 0) => Step::Write(PRIORITY.place(4), constant(it.u32(0)?)),
        ("DSCP", 0) => traffic_class(it.family?, DSCP_BITS, it.u8(0)? << 2),
        ("TOS", 1) => traffic_class(it.family?, it.u8(1)?, it.u8(0)?),
        ("NOTRACK", _) => Step::Untrack,
        ("CT", _) if it.u16(0)? & CT_NOTRACK != 0 => Step::Untrack,
        ("SET", 1..) => {
            // The sets to add to and to delete from, and since revision 3 the one for `--map-set`.
            let offsets = &[0, 4, 8][..if it.revision < 3 { 2 } else { 3 }];
            let scopes: Vec<_> =
                offsets.iter().map(|&offset| Some(it.ipset(offset, ipset)?.1)).collect::<Option<_>>()?;
            Step::Effect(unknown(if scopes.contains(&Scope::Path) { Scope::Path } else { Scope::Packet }))
        }
        (name, _) if HARMLESS.contains(&name) => Step::Remark(name.into()),
        (name, _) if EFFECTS.contains(&name) => Step::Effect(unknown(Scope::Packet)),
        _ => return None,
    };
    Some(vec![step])
}

fn constant(number: u32) -> Value {
    Value::Constant(number.to_ne_bytes().into())
}

/// Clears some bits of a place, and then flips some.
fn change(place: Place, cleared: u32, flipped: Value) -> Step {
    let kept = || Value::Read(place).and(&(!cleared).to_ne_bytes());
    Step::Write(place, if cleared == u32::MAX { flipped } else { kept().xor(flipped) })
}

fn connection_mark(it: &Extension) -> Option<Step> {
    let (value, own_mask, packet_mask) = (it.u32(0)?, it.u32(4)?, it.u32(8)?);
    let (shift, mode) = if it.revision == 1 { (0, it.u8(12)?) } else { (it.u8(13)?, it.u8(14)?) };
    let own = Field::ConnectionMark.place(4);
    let (place, cleared, flipped) = match mode {
        0 => (own, own_mask, constant(value)),
        1 => (own, own_mask, Value::Read(Place::MARK).and(&packet_mask.to_ne_bytes())),
        _ => (Place::MARK, packet_mask, Value::Read(own).and(&own_mask.to_ne_bytes())),
    };
    let shifted =
        || Unknown::new("-j CONNMARK", it.data, Scope::Packet).of([own, Place::MARK].map(Value::Read));
    Some(if shift == 0 { change(place, cleared, flipped) } else { Step::Write(place, shifted().value(4)) })
}

fn traffic_class(family: Family, cleared: u8, flipped: u8) -> Step {
    let place = Field::NetworkHeader.place(2);
    let shift = if family == Family::Ipv4 { 0 } else { 4 };
    let [cleared, flipped] = [cleared, flipped].map(|bits| u16::from(bits) << shift);
    let kept = Value::Read(place).and(&(!cleared).to_be_bytes());
    Step::Write(place, kept.xor(Value::Constant(flipped.to_be_bytes().into())))
}

fn translation(it: &Extension, word: &'static str, translated: Translated) -> Option<Step> {
    // The first revision for IPv4 has `struct nf_nat_ipv4_multi_range_compat`, and all others `struct nf_nat_range`.
    let (start, stride) = if (it.family?, it.revision) == (Family::Ipv4, 0) { (4, 4) } else { (0, 16) };
    let flags = it.u32(start)?;
    let ends = |offset, stride, length| {
        let end = |offset| it.bytes(offset, length).map(|bytes| Value::Constant(bytes.into()));
        Some([end(offset)?, end(offset + stride)?])
    };
    let addresses = ends(start + 4, stride, Place::source(it.family?).length)?;
    let ports = ends(start + 4 + 2 * stride, 2, 2)?;
    Some(Step::Translate(Box::new(Translation {
        word,
        translated,
        addresses: (flags & NAT_HAS_ADDRESSES != 0).then_some(addresses),
        ports: (flags & NAT_HAS_PORTS != 0).then_some(ports),
    })))
}
