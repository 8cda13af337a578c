//! The names of IP protocols that `ip rule ... ipproto` takes from /etc/protocols.

/// Protocol names beyond those that the syntax of rules knows.
#[rustfmt::skip]
const NAMES: &[(&str, u8)] = &[
    ("ipencap", 4), ("egp", 8), ("dccp", 33), ("ipv6", 41), ("rsvp", 46), ("ah", 51), ("ipv6-icmp", 58),
    ("ipv6-nonxt", 59), ("eigrp", 88), ("etherip", 97), ("pim", 103), ("ipcomp", 108), ("vrrp", 112),
    ("l2tp", 115), ("isis", 124), ("udplite", 136), ("mpls-in-ip", 137), ("ethernet", 143),
];

/// `text`, with the number in the place of each such name.
pub(super) fn numbered(text: &str) -> String {
    let is_separator = |c: char| !(c.is_alphanumeric() || c == '-');
    let replaced = |piece: &str| {
        let word = piece.trim_end_matches(is_separator);
        let known = NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
        known.map_or_else(|| piece.to_owned(), |(_, number)| format!("{number}{}", &piece[word.len()..]))
    };
    text.split_inclusive(is_separator).map(replaced).collect()
}
