//! The addresses of the ends of a session.

use std::net::{IpAddr, SocketAddr};

use super::error::Result;
use super::value::Value;
use crate::text::quoted;

pub(super) fn read_host(value: Value<'_>) -> Result<IpAddr> {
    let text = value.text("192.0.2.2")?;
    let host = text.parse().ok().map(|host: IpAddr| host.to_canonical());
    host.filter(|host| !host.is_unspecified() && !host.is_multicast()).ok_or_else(|| {
        value.error(format!("{} is not a host's address; write it alone, like \"192.0.2.2\"", quoted(text)))
    })
}

/// An address that is written without a port has the protocol's usual `port`.
pub(super) fn read_with_port(value: Value<'_>, port: u16) -> Result<SocketAddr> {
    let text = value.text(&format!("192.0.2.9:{port}"))?;
    let address = text.parse().or_else(|_| text.parse().map(|host| SocketAddr::new(host, port)));
    address.ok().filter(|address| address.port() != 0).ok_or_else(|| {
        let forms = format!("\"192.0.2.9\", \"192.0.2.9:{port}\" or \"[2001:db8::9]:{port}\"");
        value.error(format!("{} is not an IP address and port; write it like {forms}", quoted(text)))
    })
}
