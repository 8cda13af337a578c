//! BGP: real speakers, a scripted one, and tte itself as the sender of rules.

mod announce;
#[path = "../../../proto/tests/bgp/bytes.rs"]
mod bytes;
mod edge;
mod exchange;
mod link_state;
mod script;
mod session;
mod speakers;
mod vectors;

use anyhow::{Result, ensure};
use serde_json::Value;
use tte::api::{Bgp, NeighborStatus};
use tte_lab::wait_for;

use crate::harness::{Config, Tte};

const ASN: u32 = 65001;

/// `config` with a speaker. `lines` go on in `[bgp]`.
fn speaking(config: Config, lines: &str) -> Config {
    config.in_last_backup(&format!("[bgp]\nasn = {ASN}\nrouter-id = '10.255.0.1'\n{lines}"))
}

fn show_bgp(tte: &Tte) -> Result<Bgp> {
    Ok(serde_json::from_value(tte.ask(&["show", "bgp", "--json"])?.json()?)?)
}

/// Waits until a condition holds of the first neighbour.
fn until_neighbor(tte: &Tte, what: &str, holds: impl Fn(&NeighborStatus) -> bool) -> Result<NeighborStatus> {
    wait_for(what, || {
        let neighbors = show_bgp(tte)?.neighbors;
        ensure!(neighbors.first().is_some_and(&holds), "{neighbors:?}");
        Ok(neighbors[0].clone())
    })
}

/// Waits until `tte show rules` lists this many rules that are active, and this many that are not.
fn until_rules(tte: &Tte, active: usize, idle: usize) -> Result<Vec<Value>> {
    wait_for(&format!("{active} active and {idle} idle rules"), || {
        let shown = tte.ask(&["show", "rules", "--json"])?.json()?;
        let rules = shown["rules"].as_array().cloned().unwrap_or_default();
        let count = |wanted: bool| rules.iter().filter(|rule| rule["active"] == wanted).count();
        ensure!((count(true), count(false)) == (active, idle), "{shown}\n{:?}", show_bgp(tte)?);
        Ok(rules)
    })
}
