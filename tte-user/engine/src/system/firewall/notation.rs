//! How the constants of a rule are written.

use std::net::IpAddr;

const STATES: [(u32, &str); 5] =
    [(1, "invalid"), (2, "established"), (4, "related"), (8, "new"), (64, "untracked")];
pub const PROTOCOLS: [(u8, &str); 7] =
    [(1, "icmp"), (6, "tcp"), (17, "udp"), (47, "gre"), (50, "esp"), (58, "icmpv6"), (132, "sctp")];

pub fn named<T: PartialEq + ToString>(names: &[(T, &str)], number: T) -> String {
    names
        .iter()
        .find(|(own, _)| *own == number)
        .map_or_else(|| number.to_string(), |(_, name)| (*name).into())
}

/// How the constants that go with a value are written.
#[derive(Clone, Copy, PartialEq)]
pub enum Notation {
    /// With the length of a whole address.
    Address(usize),
    Name,
    Number,
    HostNumber,
    Mark,
    Protocol,
    Family,
    State,
    Hexadecimal,
}

pub fn range(low: &[u8], high: &[u8], notation: Notation) -> String {
    let shared = low.iter().zip(high).take_while(|(low, high)| low == high).count();
    match notation {
        _ if low == high => constant(low, notation),
        Notation::Name => constant(&low[..shared], notation),
        _ => format!("{}-{}", constant(low, notation), constant(high, notation)),
    }
}

pub fn constant(bytes: &[u8], notation: Notation) -> String {
    let number = |bytes: &[u8]| bytes.iter().fold(0, |number: u128, &byte| number << 8 | u128::from(byte));
    let host = match cfg!(target_endian = "little") {
        true => number(&bytes.iter().rev().copied().collect::<Vec<_>>()),
        false => number(bytes),
    };
    match notation {
        Notation::Address(length) => {
            let mut whole = [0; 16];
            whole.iter_mut().zip(bytes).for_each(|(own, byte)| *own = *byte);
            let address = if length == 4 {
                IpAddr::from([whole[0], whole[1], whole[2], whole[3]])
            } else {
                whole.into()
            };
            if bytes.len() < length { format!("{address}/{}", bytes.len() * 8) } else { address.to_string() }
        }
        Notation::Name => {
            let name = String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default());
            format!("\"{name}{}\"", if bytes.contains(&0) { "" } else { "*" })
        }
        Notation::Number => number(bytes).to_string(),
        Notation::HostNumber => host.to_string(),
        Notation::Mark => format!("{host:#x}"),
        Notation::Protocol => named(&PROTOCOLS, host as u8),
        Notation::Family => named(&[(libc::NFPROTO_IPV4, "ipv4"), (libc::NFPROTO_IPV6, "ipv6")], host as i32),
        Notation::State => {
            let states = STATES.iter().filter(|(state, _)| host as u32 & state != 0);
            states.map(|(_, name)| *name).collect::<Vec<_>>().join(",")
        }
        Notation::Hexadecimal => format!("{:#x}", number(bytes)),
    }
}
