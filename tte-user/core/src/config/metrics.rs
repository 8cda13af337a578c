//! `[metrics]`: where Prometheus scrapes.

use std::net::SocketAddr;

use super::error::{Place, Result};
use super::table::Section;
use super::value::Value;
use crate::text::quoted;

pub(super) const SECTION: Section = Section { title: "[metrics]", keys: &[&["listen"]] };

const EXAMPLE: &str = "127.0.0.1:9464";

#[derive(Debug, Clone, PartialEq)]
pub struct Metrics {
    pub place: Place,
    /// The address of the HTTP server.
    pub listen: SocketAddr,
}

pub(super) fn read(value: Value<'_>) -> Result<Option<Metrics>> {
    value.table(&SECTION)?.optional("listen", |value| {
        let text = value.text(EXAMPLE)?;
        match text.parse::<SocketAddr>() {
            Ok(listen) if listen.port() != 0 => Ok(Metrics { place: value.place(), listen }),
            _ => Err(value.error(format!(
                "{} is not an address and a port; write it like \"{EXAMPLE}\", or \"[::]:9464\" for every address",
                quoted(text)
            ))),
        }
    })
}
