//! The expressions that read or write a part of the packet, or compute a register from another. An attribute is given
//! by its number, with its name from `nf_tables.h` beside it.

use tte_engine::system::Family;
use tte_engine::system::ruleset::{Field, Place, Property, Scope, Step, Test, Unknown, Value};

use super::expressions::Draft;
use super::sets::{MAX_LENGTH, NFTA_DATA_VALUE};
use crate::kernel::netlink::Attributes;

const NFT_META_BRI_IIFNAME: i32 = 17;
const NFT_META_BRI_OIFNAME: i32 = 18;
const NFT_META_IIFKIND: i32 = 26;
const NFT_META_OIFKIND: i32 = 27;
const NFT_META_TIME_NS: i32 = 30;
/// The last key that is known.
const NFT_META_SDIFNAME: i32 = 34;
/// The keys of `ct` for IPv6 addresses, and the last that is known.
const NFT_CT_SRC_IP6: i32 = 21;
const NFT_CT_DST_IP6: i32 = 22;
const NFT_CT_AVGPKT: i32 = 16;
const NFT_CT_ID: i32 = 23;
const EXTHDR_OP_TCPOPT: u32 = 1;
const TCP_OPTION_MSS: u8 = 2;
const FIB_FLAGS: [&str; 5] = ["saddr", "daddr", "mark", "iif", "oif"];
const FIB_RESULT_OIFNAME: u32 = 2;
const FIB_RESULT_ADDRTYPE: u32 = 3;
const XFRM_POLICY_IN: u8 = 0;
const HASH_SYMMETRIC: u32 = 1;
/// The length of the longest value that is neither a header's nor a map's.
const LONGEST: usize = 16;

/// It is `None` for any other expression.
pub fn decode(draft: &mut Draft, kind: &str, data: &Attributes) -> Option<()> {
    let length = |kind| data.be32(kind).map(|length| length as usize).filter(|&length| length <= MAX_LENGTH);
    let bytes = |kind| data.nested(kind).get(NFTA_DATA_VALUE);
    let (dreg, value) = match kind {
        "payload" => {
            let (dreg, base, offset, sreg) = (data.be32(1), data.be32(2)?, data.be32(3)?, data.be32(5));
            let field = *[Field::LinkHeader, Field::NetworkHeader, Field::TransportHeader]
                .get(base as usize)
                .unwrap_or(&Field::InnerHeader);
            return access(
                draft,
                Place { field, offset: u16::try_from(offset).ok()?.into(), length: length(4)? },
                dreg,
                sreg,
            );
        }
        "meta" => return meta(draft, data.be32(2)?.cast_signed(), data.be32(1), data.be32(3)),
        "ct" => return conntrack(draft, data),
        "rt" => (data.be32(1)?, route(draft, data.be32(2)?)?),
        "fib" => (data.be32(1)?, fib(data.be32(2)?, data.be32(3)?)),
        "bitwise" => {
            let (sreg, dreg, op, sreg2) =
                (data.be32(1)?, data.be32(2)?, data.be32(6).unwrap_or(0), data.be32(8));
            let (len, input) = (length(3)?, draft.registers.load(sreg, length(3)?));
            if op == 0 {
                (dreg, input.and(bytes(4)?).xor(Value::Constant(bytes(5)?.into())))
            } else {
                let inputs = [input].into_iter().chain(sreg2.map(|sreg2| draft.registers.load(sreg2, len)));
                (dreg, Unknown::new("bitwise", (op, bytes(7)), Scope::Packet).of(inputs).value(len))
            }
        }
        "byteorder" => {
            let (input, size) = (draft.registers.load(data.be32(1)?, length(4)?), length(5)?);
            (
                data.be32(2)?,
                if cfg!(target_endian = "big") { input } else { Value::Swapped(input.into(), size) },
            )
        }
        "exthdr" => {
            let (dreg, kind, op, sreg) = (data.be32(1), data.u8(2)?, data.be32(6), data.be32(7));
            let is_tcp = op == Some(EXTHDR_OP_TCPOPT);
            let words = format!("{} {kind}", if is_tcp { "tcp option" } else { "exthdr" });
            let unknown = Unknown::new(words, (op, data.be32(3), data.be32(5)), Scope::Packet);
            let Some(dreg) = dreg else {
                let input = sreg.map(|sreg| draft.registers.whole(sreg));
                let clamps = is_tcp && kind == TCP_OPTION_MSS && input.is_some();
                let clamp = Step::Remark("tcp option maxseg size set".into());
                draft.steps.push(if clamps { clamp } else { Step::Effect(unknown.of(input)) });
                return Some(());
            };
            (dreg, fallible(draft, unknown, length(4)?))
        }
        "hash" => {
            let (dreg, modulus, seed, offset) = (data.be32(2)?, data.be32(4), data.be32(5), data.be32(6));
            if data.be32(7) == Some(HASH_SYMMETRIC) {
                (dreg, Unknown::new("symhash", (modulus, offset), Scope::Packet).value(4))
            } else {
                // Without a seed, the kernel draws one for each use.
                let settings = (modulus, offset, seed.map_or(draft.instance, u64::from));
                let input = draft.registers.load(data.be32(1)?, length(3)?);
                (dreg, Unknown::new("jhash", settings, Scope::Packet).of([input]).value(4))
            }
        }
        "numgen" => (data.be32(1)?, Unknown::new(kind, draft.instance, Scope::Packet).value(4)),
        "socket" => {
            let (key, dreg, level) = (data.be32(1), data.be32(2)?, data.be32(3));
            (dreg, fallible(draft, Unknown::new(kind, (key, level), Scope::Packet), size_of::<u64>()))
        }
        "osf" => (data.be32(1)?, fallible(draft, Unknown::new(kind, data.0, Scope::Packet), LONGEST)),
        "xfrm" => {
            let (dreg, key, dir, spnum) = (data.be32(1)?, data.be32(2), data.u8(3)?, data.be32(4));
            if dir != XFRM_POLICY_IN {
                draft.test(Test::Has(Field::Ipsec));
            }
            let (words, scope) =
                if dir == XFRM_POLICY_IN { ("ipsec in", Scope::Packet) } else { ("ipsec out", Scope::Path) };
            (dreg, fallible(draft, Unknown::new(words, (key, spnum), scope), LONGEST))
        }
        _ => return None,
    };
    draft.registers.store(dreg, value);
    Some(())
}

/// A value that some packets lack, which ends the rule for them.
fn fallible(draft: &mut Draft, unknown: Unknown, length: usize) -> Value {
    let is_present = Unknown::new("", (&unknown.words, unknown.settings), unknown.scope);
    draft.test(Test::Unknown(is_present));
    unknown.value(length)
}

/// Reads a place into one register, or writes another to it.
fn access(draft: &mut Draft, place: Place, dreg: Option<u32>, sreg: Option<u32>) -> Option<()> {
    match dreg {
        Some(dreg) => draft.registers.store(dreg, Value::Read(place)),
        None => draft.steps.push(Step::Write(place, draft.registers.load(sreg?, place.length))),
    }
    Some(())
}

fn meta(draft: &mut Draft, key: i32, dreg: Option<u32>, sreg: Option<u32>) -> Option<()> {
    let other = Field::Meta(key.cast_unsigned());
    let (field, length) = match key {
        libc::NFT_META_NFPROTO => (Field::Family, 1),
        libc::NFT_META_PROTOCOL => (Field::EtherType, 2),
        libc::NFT_META_L4PROTO => (Field::Protocol, 1),
        libc::NFT_META_MARK => (Field::Mark, 4),
        libc::NFT_META_IIF => (Field::Input(Property::Index), 4),
        libc::NFT_META_OIF => (Field::Output(Property::Index), 4),
        libc::NFT_META_IIFNAME => (Field::Input(Property::Name), libc::IFNAMSIZ),
        libc::NFT_META_OIFNAME => (Field::Output(Property::Name), libc::IFNAMSIZ),
        libc::NFT_META_IIFGROUP => (Field::Input(Property::Group), 4),
        libc::NFT_META_OIFGROUP => (Field::Output(Property::Group), 4),
        libc::NFT_META_IIFTYPE => (Field::Input(Property::Type), 2),
        libc::NFT_META_OIFTYPE => (Field::Output(Property::Type), 2),
        NFT_META_IIFKIND => (Field::Input(Property::Kind), libc::IFNAMSIZ),
        NFT_META_OIFKIND => (Field::Output(Property::Kind), libc::IFNAMSIZ),
        NFT_META_BRI_OIFNAME => (Field::OutputBridge, libc::IFNAMSIZ),
        NFT_META_BRI_IIFNAME | NFT_META_SDIFNAME => (other, libc::IFNAMSIZ),
        NFT_META_TIME_NS => (other, 8),
        libc::NFT_META_NFTRACE if dreg.is_none() => {
            draft.steps.push(Step::Remark("meta nftrace set".into()));
            return Some(());
        }
        libc::NFT_META_RTCLASSID | libc::NFT_META_PRANDOM => {
            let random = Unknown::new("meta random", draft.instance, Scope::Packet);
            let realm = Unknown::new("meta rtclassid", (), Scope::Path);
            draft.registers.store(dreg?, if key == libc::NFT_META_PRANDOM { random } else { realm }.value(4));
            return Some(());
        }
        _ if (0..NFT_META_SDIFNAME).contains(&key) => (other, 4),
        _ => return None,
    };
    let may_lack = matches!(key, libc::NFT_META_SKUID | libc::NFT_META_SKGID | libc::NFT_META_CGROUP)
        || matches!(key, NFT_META_IIFKIND | NFT_META_OIFKIND | NFT_META_BRI_IIFNAME);
    if may_lack {
        draft.test(Test::Has(field));
    }
    access(draft, field.place(length), dreg, sreg)
}

fn conntrack(draft: &mut Draft, data: &Attributes) -> Option<()> {
    let (dreg, key, direction, sreg) = (data.be32(1), data.be32(2)?, data.u8(3), data.be32(4));
    let other = Field::Conntrack(key, direction);
    let (field, length) = match key.cast_signed() {
        libc::NFT_CT_STATE => return access(draft, Field::ConnectionState.place(4), Some(dreg?), None),
        libc::NFT_CT_MARK => (Field::ConnectionMark, 4),
        libc::NFT_CT_PKTS | libc::NFT_CT_BYTES | NFT_CT_AVGPKT => (other, 8),
        libc::NFT_CT_HELPER | libc::NFT_CT_LABELS | libc::NFT_CT_SRC | libc::NFT_CT_DST => (other, LONGEST),
        NFT_CT_SRC_IP6 | NFT_CT_DST_IP6 => (other, LONGEST),
        _ if key <= NFT_CT_ID as u32 => (other, 4),
        _ => return None,
    };
    if dreg.is_some() {
        draft.test(Test::Has(field));
    }
    access(draft, field.place(length), dreg, sreg)
}

fn route(draft: &mut Draft, key: u32) -> Option<Value> {
    let mut next_hop = |family| {
        draft.test(Test::Has(Field::Version(family)));
        Value::Read(Field::NextHop.place(Place::source(family).length))
    };
    Some(match key {
        0 => Unknown::new("rt classid", (), Scope::Path).value(4),
        1 => next_hop(Family::Ipv4),
        2 => next_hop(Family::Ipv6),
        3 => Unknown::new("rt mtu", (), Scope::Path).value(2),
        4 => Value::Read(Field::Ipsec.place(1)),
        _ => return None,
    })
}

/// A lookup depends on the path if it is given the output interface, or asks for the one to the destination.
fn fib(result: u32, flags: u32) -> Value {
    let keys: Vec<_> =
        (0..).zip(FIB_FLAGS).filter(|(bit, _)| flags & 1 << bit != 0).map(|(_, key)| key).collect();
    let is_of_path = keys.contains(&"oif") || keys.contains(&"daddr") && result != FIB_RESULT_ADDRTYPE;
    let (answer, length) = match result {
        FIB_RESULT_OIFNAME => ("oifname", libc::IFNAMSIZ),
        FIB_RESULT_ADDRTYPE => ("type", 4),
        _ => ("oif", 4),
    };
    let words = format!("fib {} {answer}", keys.join(" . "));
    let mark = keys.contains(&"mark").then_some(Value::Read(Place::MARK));
    Unknown::new(words, flags, if is_of_path { Scope::Path } else { Scope::Packet }).of(mark).value(length)
}
