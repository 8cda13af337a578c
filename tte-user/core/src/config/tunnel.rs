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
    let labels = table.optional("labels", read_labels)?;
    let segments = table.optional("segments", read_segments)?;
    let reduced = table.read_or("reduced", false, |v| v.boolean())?;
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

/// A list, or `"16001/16002"` as for `ip route add ... encap mpls`.
fn read_labels(value: Value<'_>) -> Result<Vec<u32>> {
    let from_text = |text: &str| match text.parse() {
        Ok(label @ ..=MAX_LABEL) => check_label(label, value),
        _ => Err(value.error(format!("{} is not a label; write numbers up to {MAX_LABEL}", quoted(text)))),
    };
    let labels = match value.split('/') {
        Some(parts) => parts.into_iter().map(from_text).collect(),
        None => value.filled_list(|entry| check_label(entry.integer(0..=MAX_LABEL)?, entry)),
    };
    bounded(labels?, MAX_LABELS, value)
}

/// A list, or `"fc00:2::1,fc00:3::1"` as for `ip route add ... encap seg6`.
fn read_segments(value: Value<'_>) -> Result<Vec<Ipv6Addr>> {
    let segments = match value.split(',') {
        Some(parts) => parts.into_iter().map(|text| parse_address(text, value)).collect(),
        None => value.filled_list(read_address),
    };
    bounded(segments?, MAX_SEGMENTS, value)
}

fn bounded<T>(list: Vec<T>, limit: usize, value: Value<'_>) -> Result<Vec<T>> {
    match list {
        list if list.len() > limit => {
            Err(value.error(format!("{} entries are too many; use a path with at most {limit}", list.len())))
        }
        list => Ok(list),
    }
}

fn check_label(label: u32, value: Value<'_>) -> Result<u32> {
    match label {
        label if may_be_pushed(label) => Ok(label),
        label => Err(value.error(format!(
            "label {label} is reserved; use one from {FIRST_UNRESERVED_LABEL} to {MAX_LABEL}, or the explicit null 0 or 2"
        ))),
    }
}

fn read_address(value: Value<'_>) -> Result<Ipv6Addr> {
    parse_address(value.text("fc00:2::1")?, value)
}

fn parse_address(text: &str, value: Value<'_>) -> Result<Ipv6Addr> {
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
