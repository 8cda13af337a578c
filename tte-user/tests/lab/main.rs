//! The real `tte` binary on real traffic, in network namespaces. These tests need root: `cargo xtask test`.

mod backups;
mod bad_input;
mod bgp;
mod commands;
mod control;
mod fail_open;
mod firewall;
mod forward_all;
mod harness;
mod hooks;
mod isis;
mod links;
mod neighbours;
mod operating;
mod packets;
mod pcep;
mod recording;
mod relief;
mod reload;
mod routes;
mod rules;
mod shipping;
mod soak;
mod stacked;
mod staying;
mod tunnels;
