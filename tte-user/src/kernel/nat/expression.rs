//! The expressions of nftables rules, as the kernel takes them. The numbers are those of `nf_tables.h`.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use tte_engine::system::Family;

use crate::kernel::netlink::{attribute, family_number, nested};

const VERDICT_REGISTER: u32 = 0;
const REGISTER: u32 = 1;
/// The same register, among those of 32 bits.
const FIRST_WORD: u32 = 8;

const NFT_CT_STATE: u32 = 0;
const NFT_CT_DIRECTION: u32 = 1;
const NFT_CT_STATUS: u32 = 2;
const NFT_CT_MARK: u32 = 3;
const NFT_CT_DST_IP: u32 = 20;
const NFT_CT_DST_IP6: u32 = 22;
const REPLY_DIRECTION: u8 = 1;
const NFT_FIB_RESULT_OIFNAME: u32 = 2;
const NFT_META_SECPATH: i32 = 25;
const NFT_RT_XFRM: u32 = 4;
const NFTA_FIB_F_SADDR: u32 = 1;
const NFTA_FIB_F_DADDR: u32 = 2;
const NFTA_FIB_F_MARK: u32 = 4;
const NFT_EXTHDR_F_PRESENT: u32 = 1;
const NFT_EXTHDR_OP_TCPOPT: u32 = 1;
const TCP_OPTION_SACK: u8 = 5;

/// Something that a rule can test.
#[derive(Clone, Copy, Debug)]
pub enum Field {
    Family,
    Protocol,
    Mark,
    Input,
    Output,
    Source(Family),
    Destination(Family),
    SourcePort,
    DestinationPort,
    TcpFlags,
    HasSack,
    State,
    Status,
    ConnectionMark,
    /// The address that answers go to, which NAT has chosen.
    PublicAddress(Family),
    /// The interface that the routes give for the destination and the mark.
    Route,
    /// The same for the source.
    RouteBack,
    /// One byte, which is 1 for a connection's answers.
    IsAnswer,
    /// The same for a packet that has come out of IPsec, and for one that is going into it.
    WasDecrypted,
    WillBeEncrypted,
}

#[derive(Clone, Copy, Debug)]
pub enum Verdict<'a> {
    Accept,
    Drop,
    Return,
    Jump(&'a str),
    Goto(&'a str),
}

/// Expressions in the order in which they run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule(Vec<Vec<u8>>);

pub fn number(kind: u16, value: u32) -> Vec<u8> {
    attribute(kind, &value.to_be_bytes())
}

pub fn string(kind: u16, text: &str) -> Vec<u8> {
    attribute(kind, &[text.as_bytes(), &[0]].concat())
}

/// A `struct nft_data` that holds bytes.
pub fn data(kind: u16, value: &[u8]) -> Vec<u8> {
    nested(kind, [attribute(1, value)])
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn interface_name(name: &str) -> Vec<u8> {
    name.bytes().chain(std::iter::repeat(0)).take(libc::IFNAMSIZ).collect()
}

/// The offset of the source address in the IP header, and its length. The destination follows it.
fn addresses(family: Family) -> (u32, u32) {
    if family == Family::Ipv4 { (12, 4) } else { (8, 16) }
}

impl Rule {
    pub fn new() -> Self {
        Self::default()
    }

    /// The attribute that holds it.
    pub fn encode(&self, kind: u16) -> Vec<u8> {
        nested(kind, self.0.iter().cloned())
    }

    /// The attributes of each kind of expression are numbered from 1, and `attributes` has them with their numbers.
    fn then(mut self, name: &str, attributes: impl IntoIterator<Item = Vec<u8>>) -> Self {
        self.0.push(nested(1, [string(1, name), nested(2, attributes)]));
        self
    }

    fn load_into(self, register: u32, field: Field) -> Self {
        let meta = |key: i32| ("meta", vec![number(2, key.cast_unsigned())]);
        let ct = |key| ("ct", vec![number(2, key)]);
        let fib = |address: u32| {
            ("fib", vec![number(2, NFT_FIB_RESULT_OIFNAME), number(3, address | NFTA_FIB_F_MARK)])
        };
        let payload = |base: i32, offset, length| {
            ("payload", vec![number(2, base.cast_unsigned()), number(3, offset), number(4, length)])
        };
        let address = |family, place: u32| {
            let (offset, length) = addresses(family);
            payload(libc::NFT_PAYLOAD_NETWORK_HEADER, offset + place * length, length)
        };
        let (name, attributes) = match field {
            Field::Family => meta(libc::NFT_META_NFPROTO),
            Field::Protocol => meta(libc::NFT_META_L4PROTO),
            Field::Mark => meta(libc::NFT_META_MARK),
            Field::Input => meta(libc::NFT_META_IIFNAME),
            Field::Output => meta(libc::NFT_META_OIFNAME),
            Field::Source(family) => address(family, 0),
            Field::Destination(family) => address(family, 1),
            Field::SourcePort => payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, 0, 2),
            Field::DestinationPort => payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, 2, 2),
            Field::TcpFlags => payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, 13, 1),
            Field::HasSack => {
                let (kind, operation) = (attribute(2, &[TCP_OPTION_SACK]), number(6, NFT_EXTHDR_OP_TCPOPT));
                ("exthdr", vec![kind, number(3, 0), number(4, 1), number(5, NFT_EXTHDR_F_PRESENT), operation])
            }
            Field::State => ct(NFT_CT_STATE),
            Field::Status => ct(NFT_CT_STATUS),
            Field::ConnectionMark => ct(NFT_CT_MARK),
            Field::PublicAddress(family) => {
                let key = if family == Family::Ipv4 { NFT_CT_DST_IP } else { NFT_CT_DST_IP6 };
                ("ct", vec![number(2, key), attribute(3, &[REPLY_DIRECTION])])
            }
            Field::Route => fib(NFTA_FIB_F_DADDR),
            Field::RouteBack => fib(NFTA_FIB_F_SADDR),
            Field::IsAnswer => ct(NFT_CT_DIRECTION),
            Field::WasDecrypted => meta(NFT_META_SECPATH),
            Field::WillBeEncrypted => ("rt", vec![number(2, NFT_RT_XFRM)]),
        };
        self.then(name, [number(1, register)].into_iter().chain(attributes))
    }

    fn load(self, field: Field) -> Self {
        self.load_into(REGISTER, field)
    }

    fn compare(self, operation: i32, value: &[u8]) -> Self {
        self.then("cmp", [number(1, REGISTER), number(2, operation.cast_unsigned()), data(3, value)])
    }

    fn bitwise(self, mask: &[u8], xor: &[u8]) -> Self {
        let length = number(3, mask.len() as u32);
        self.then("bitwise", [number(1, REGISTER), number(2, REGISTER), length, data(4, mask), data(5, xor)])
    }

    pub fn is(self, field: Field, value: &[u8]) -> Self {
        self.load(field).compare(libc::NFT_CMP_EQ, value)
    }

    pub fn differs(self, field: Field, value: &[u8]) -> Self {
        self.load(field).compare(libc::NFT_CMP_NEQ, value)
    }

    pub fn has_bits(self, field: Field, mask: &[u8], value: &[u8]) -> Self {
        self.load(field).bitwise(mask, &vec![0; mask.len()]).compare(libc::NFT_CMP_EQ, value)
    }

    /// The same for a mark, a state or a status.
    pub fn has(self, field: Field, mask: u32, value: u32) -> Self {
        self.has_bits(field, &mask.to_ne_bytes(), &value.to_ne_bytes())
    }

    pub fn lacks(self, field: Field, mask: u32, value: u32) -> Self {
        self.load(field)
            .bitwise(&mask.to_ne_bytes(), &[0; 4])
            .compare(libc::NFT_CMP_NEQ, &value.to_ne_bytes())
    }

    pub fn family(self, family: Family) -> Self {
        self.is(Field::Family, &[family_number(family)])
    }

    pub fn named(self, field: Field, name: &str) -> Self {
        self.is(field, &interface_name(name))
    }

    pub fn not_named(self, field: Field, name: &str) -> Self {
        self.differs(field, &interface_name(name))
    }

    pub fn within(self, field: Field, prefix: IpNet) -> Self {
        match prefix.prefix_len() {
            0 => self,
            _ => self.has_bits(field, &octets(prefix.netmask()), &octets(prefix.network())),
        }
    }

    pub fn ports(self, field: Field, ports: &RangeInclusive<u16>) -> Self {
        let rule = self.load(field).compare(libc::NFT_CMP_GTE, &ports.start().to_be_bytes());
        rule.compare(libc::NFT_CMP_LTE, &ports.end().to_be_bytes())
    }

    /// Sets the mark to the hash of the two addresses, modulo `buckets` and plus `first_key`.
    pub fn mark_with_bucket(self, family: Family, buckets: u32, first_key: u32) -> Self {
        /// Fixed, so that a pair of addresses keeps its bucket when tte restarts.
        const SEED: u32 = 0x7474_6500;
        let length = addresses(family).1;
        let rule =
            self.load(Field::Source(family)).load_into(FIRST_WORD + length / 4, Field::Destination(family));
        let sizes = [number(3, 2 * length), number(4, buckets), number(5, SEED), number(6, first_key)];
        rule.then("hash", [number(1, REGISTER), number(2, REGISTER)].into_iter().chain(sizes))
            .store(Field::Mark)
    }

    pub fn member_of(self, field: Field, set: &str) -> Self {
        self.load(field).then("lookup", [string(1, set), number(2, REGISTER)])
    }

    /// Sets the bits `mask` of the packet's or the connection's mark to `value`.
    pub fn set(self, field: Field, mask: u32, value: u32) -> Self {
        self.load(field).bitwise(&(!mask).to_ne_bytes(), &value.to_ne_bytes()).store(field)
    }

    pub fn clear_mark(self) -> Self {
        self.then("immediate", [number(1, REGISTER), data(2, &[0; 4])]).store(Field::Mark)
    }

    fn store(self, field: Field) -> Self {
        match field {
            Field::ConnectionMark => self.then("ct", [number(2, NFT_CT_MARK), number(4, REGISTER)]),
            _ => self.then("meta", [number(2, libc::NFT_META_MARK.cast_unsigned()), number(3, REGISTER)]),
        }
    }

    pub fn count(self) -> Self {
        self.then("counter", [])
    }

    pub fn verdict(self, verdict: Verdict<'_>) -> Self {
        let (code, chain) = match verdict {
            Verdict::Accept => (libc::NF_ACCEPT, None),
            Verdict::Drop => (libc::NF_DROP, None),
            Verdict::Return => (libc::NFT_RETURN, None),
            Verdict::Jump(chain) => (libc::NFT_JUMP, Some(chain)),
            Verdict::Goto(chain) => (libc::NFT_GOTO, Some(chain)),
        };
        let verdict =
            nested(2, [number(1, code.cast_unsigned())].into_iter().chain(chain.map(|it| string(2, it))));
        self.then("immediate", [number(1, VERDICT_REGISTER), nested(2, [verdict])])
    }
}
