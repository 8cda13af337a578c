//! The keys of a `[[backup]]` that describe its tunnel.

use std::net::Ipv6Addr;

use super::error::Result;
use super::table::Table;
use super::value::Value;
use crate::flow::MAX_LABEL;
use crate::text::quoted;
use crate::tunnel::{FIRST_UNRESERVED_LABEL, MAX_LABELS, MAX_SEGMENTS, Tunnel, may_be_pushed};

pub(super) const KEYS: &[&str] = &["labels", "segments", "reduced", "source"];

pub(super) fn read(table: &Table<'_>) -> Result<Tunnel> {
    let labels = table.optional("labels", |v| bounded_list(v, MAX_LABELS, read_label))?;
    let segments = table.optional("segments", |v| bounded_list(v, MAX_SEGMENTS, read_address))?;
    let reduced = table.optional("reduced", |v| v.boolean())?.unwrap_or(false);
    let source = table.optional("source", read_address)?;
    match (labels, segments) {
        (Some(_), Some(_)) => Err(table.error_at(&["segments"], "it has both labels and segments; keep one")),
        (None, Some(segments)) => Ok(Tunnel::Srv6 { segments, reduced, source }),
        _ if reduced || source.is_some() => Err(table.error_at(
            &["reduced", "source"],
            "reduced and source are for SRv6; add segments, or remove them",
        )),
        (labels, None) => Ok(labels.map_or(Tunnel::None, Tunnel::Mpls)),
    }
}

fn bounded_list<'a, T>(
    value: Value<'a>,
    limit: usize,
    read: impl FnMut(Value<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    match value.filled_list(read)? {
        list if list.len() > limit => {
            Err(value.error(format!("{} entries are too many; use a path with at most {limit}", list.len())))
        }
        list => Ok(list),
    }
}

fn read_label(value: Value<'_>) -> Result<u32> {
    match value.integer(0..=MAX_LABEL)? {
        label if may_be_pushed(label) => Ok(label),
        label => Err(value.error(format!(
            "label {label} is reserved; use one from {FIRST_UNRESERVED_LABEL} to {MAX_LABEL}, or the explicit null 0 or 2"
        ))),
    }
}

fn read_address(value: Value<'_>) -> Result<Ipv6Addr> {
    let text = value.text("fc00:2::1")?;
    let is_global = |address: &Ipv6Addr| {
        !(address.is_unspecified()
            || address.is_loopback()
            || address.is_multicast()
            || address.is_unicast_link_local())
    };
    text.parse().ok().filter(is_global).ok_or_else(|| {
        value.error(format!("{} is not a global IPv6 address; write one such as \"fc00:2::1\"", quoted(text)))
    })
}
