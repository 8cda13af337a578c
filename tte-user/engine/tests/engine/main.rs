//! The engine in virtual time, on a model of a router. None of this needs root.

mod control;
mod faults;
mod fresh_start;
mod orders;
mod ports;
mod relief;
mod router;
mod sources;
mod traffic_rules;
