//! Prefixes, spelt as `ip` spells them.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::error::Result;
use super::value::Value;
use crate::flow::FlowKey;

/// Every address of both families.
pub(super) fn everything() -> [IpNet; 2] {
    [IpNet::V4(Ipv4Net::default()), IpNet::V6(Ipv6Net::default())]
}

/// Whether `text` is one of the words that `ip` has for the prefix of length zero.
pub fn is_default_prefix(text: &str) -> bool {
    ["default", "any", "all"].iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// Reads an address, `ADDRESS/LENGTH` or `ADDRESS/NETMASK`, and keeps any host bits. Before a length, an IPv4 address
/// may lack its last octets, as in `10/8`.
pub fn parse_prefix(text: &str) -> Option<IpNet> {
    let Some((address, length)) = text.split_once('/') else {
        return text.parse::<IpAddr>().ok().map(IpNet::from);
    };
    let address = address.parse().ok().or_else(|| {
        let missing = 3_usize.checked_sub(address.matches('.').count())?;
        format!("{address}{}", ".0".repeat(missing)).parse::<Ipv4Addr>().ok().map(IpAddr::V4)
    })?;
    match (address, length.parse::<Ipv4Addr>()) {
        (IpAddr::V4(address), Ok(mask)) => Ipv4Net::with_netmask(address, mask).ok().map(IpNet::V4),
        _ => IpNet::new(address, length.parse().ok()?).ok(),
    }
}

/// The flows that one entry of a list names. The word `default` stands for `default`.
pub(super) fn read_flows(value: Value<'_>, default: &[IpNet]) -> Result<Vec<FlowKey>> {
    const EXAMPLE: &str = "10.9.0.0/16";
    let text = value.text(EXAMPLE)?;
    if is_default_prefix(text) {
        return Ok(default.iter().copied().map(FlowKey::from).collect());
    }
    Ok(vec![read_prefix(value, text)?.map_or_else(|| value.parsed(EXAMPLE), |prefix| Ok(prefix.into()))?])
}

/// The prefix that `text` spells, if any. As by `ip route`, host bits are refused: a mistyped length would otherwise
/// widen a rule unseen.
pub(super) fn read_prefix(value: Value<'_>, text: &str) -> Result<Option<IpNet>> {
    match parse_prefix(text) {
        Some(prefix) if prefix != prefix.trunc() => {
            Err(value.error(format!("{prefix} has bits beyond its length; did you mean {}?", prefix.trunc())))
        }
        prefix => Ok(prefix),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn the_spellings_of_ip_are_read() {
        for (text, meant) in [
            ("10/8", "10.0.0.0/8"),
            ("192.168.1/24", "192.168.1.0/24"),
            ("0/0", "0.0.0.0/0"),
            ("10.1.0.0/255.255.0.0", "10.1.0.0/16"),
            ("10.1.2.3/16", "10.1.2.3/16"),
            ("2001:DB8::1", "2001:db8::1/128"),
        ] {
            assert_eq!(parse_prefix(text), meant.parse().ok(), "{text}");
        }
        for text in ["10", "/8", "10./8", "1.2.3.4.5/8", "10/33", "10/255.0.255.0", "::/255.0.0.0", "10/"] {
            assert_eq!(parse_prefix(text), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn what_is_read_reads_the_same_when_it_is_printed(text in "[0-9.]{1,8}/[0-9]{1,2}|[0-9a-f:./]{0,12}") {
            if let Some(prefix) = parse_prefix(&text) {
                prop_assert_eq!(parse_prefix(&prefix.to_string()), Some(prefix));
            }
        }
    }
}
