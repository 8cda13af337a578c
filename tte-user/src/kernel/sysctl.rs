//! Settings under `/proc/sys/net`, which shows the namespace of the thread that reads it.
//!
//! Only one that does not exist counts as off. Any other failure is an error, since it may hide an `rp_filter`.

use std::io;
use std::str::FromStr;

use tte_engine::system::Mpls;

fn number<T: FromStr>(path: &str) -> io::Result<Option<T>> {
    let path = format!("/proc/sys/net/{path}");
    match std::fs::read_to_string(&path) {
        Ok(text) => Ok(text.trim().parse().ok()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(io::Error::new(error.kind(), format!("{path}: {error}"))),
    }
}

fn is_on(path: &str) -> io::Result<bool> {
    Ok(number::<i32>(path)?.is_some_and(|value| value != 0))
}

pub fn mpls() -> io::Result<Option<Mpls>> {
    let Some(default_ttl) = number("mpls/default_ttl")? else { return Ok(None) };
    Ok(Some(Mpls { default_ttl, ip_ttl_propagate: is_on("mpls/ip_ttl_propagate")? }))
}

pub fn mpls_input(interface: &str) -> io::Result<bool> {
    is_on(&format!("mpls/conf/{interface}/input"))
}

/// The least `rp_filter` of any interface.
pub fn rp_filter_of_all() -> io::Result<u32> {
    Ok(number("ipv4/conf/all/rp_filter")?.unwrap_or(0))
}

/// Whether the interface's own setting has reverse-path filtering heed the mark.
pub fn src_valid_mark(interface: &str) -> io::Result<bool> {
    is_on(&format!("ipv4/conf/{interface}/src_valid_mark"))
}

/// IPv6 forwarding is global. An interface's own `forwarding` only makes it act as a router in neighbour
/// discovery.
pub fn ipv6_forwarding() -> io::Result<bool> {
    is_on("ipv6/conf/all/forwarding")
}

/// The exception to [`ipv6_forwarding`], since Linux 6.17.
pub fn ipv6_forwarding_forced(interface: &str) -> io::Result<bool> {
    is_on(&format!("ipv6/conf/{interface}/force_forwarding"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_setting_that_does_not_exist_counts_as_off() {
        assert!(!is_on("ipv4/conf/all/absent").unwrap());
        let unreadable = is_on("ipv4/conf/all").unwrap_err().to_string();
        assert!(unreadable.starts_with("/proc/sys/net/ipv4/conf/all: "), "{unreadable}");
    }
}
