//! How netfilter encodes names and families.

use tte_engine::system::PerFamily;

/// `struct nfgenmsg`, whose first byte is the family.
pub const HEADER: usize = 4;

pub const BOTH: PerFamily<bool> = PerFamily { ipv4: true, ipv6: true };
pub const IPV4: PerFamily<bool> = PerFamily { ipv4: true, ipv6: false };
pub const IPV6: PerFamily<bool> = PerFamily { ipv4: false, ipv6: true };

/// The name of a table, chain or set. Bytes that are not UTF-8 are kept, so that [`name_bytes`] can ask for it.
pub fn name(bytes: &[u8]) -> String {
    let bytes = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
    str::from_utf8(bytes)
        .map_or_else(|_| [0].iter().chain(bytes).map(|&it| char::from(it)).collect(), Into::into)
}

/// With its terminator.
pub fn name_bytes(name: &str) -> Vec<u8> {
    match name.strip_prefix('\0') {
        Some(raw) => raw.chars().map(|byte| byte as u8).chain([0]).collect(),
        None => name.bytes().chain([0]).collect(),
    }
}
