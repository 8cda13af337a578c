//! The decisions of tte. Nothing here reads a clock, or does I/O but to look up a time zone: samples and `now` go in,
//! moves come out.

#![forbid(unsafe_code)]

pub mod auto_bandwidth;
pub mod backups;
pub mod bgp;
pub mod billing;
pub mod config;
pub mod control;
pub mod flow;
pub mod nat;
pub mod ospf;
pub mod path;
pub mod prefix_map;
pub mod residual;
pub mod rules;
pub mod text;
pub mod topology;
pub mod tunnel;
pub mod units;
