//! The engine in virtual time, on a model of a router. None of this needs root.

mod bgp;
mod billing;
mod control;
mod delivery;
mod faults;
mod fresh_start;
mod orders;
mod ports;
mod probes;
mod relief;
mod router;
mod sources;
mod sweep;
mod traffic;
mod traffic_rules;
