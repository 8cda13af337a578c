//! Backups from BGP.

#[path = "../../../../tte-user/proto/tests/bgp/bytes.rs"]
mod bytes;
mod provider;
mod session;
mod tables;
mod withdrawal;

use anyhow::Result;
pub use provider::BENCHMARK as PROVIDER;
pub use tables::BENCHMARK as TABLES;
use tte_bench::rig::{AMPLE_CAPACITY, Table};
use tte_lab::EdgeRouter;
pub use withdrawal::BENCHMARK as WITHDRAWAL;

/// Each of three providers announces them all.
const PREFIXES: usize = 1_000_000;

fn table() -> Result<Option<Table>> {
    Ok(Table::full()?.map(|full| full.thinned(PREFIXES)))
}

fn links(control: &str) -> String {
    let link = |name| format!("[[link]]\ninterface = '{name}'\ncapacity = '{AMPLE_CAPACITY}'\n");
    format!("[dataplane]\ningress = ['in0']\n[control]\n{control}\n{}{}", link("pri"), link("bak"))
}

fn backup() -> String {
    format!("[[backup]]\nprotects = 'pri'\nfrom = 'bgp'\n{}", EdgeRouter::SESSION)
}
