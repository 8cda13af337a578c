//! `tte replay` and `tte tune`, run as the real binary. Needs no privileges.

mod bgp;
mod captures;
mod commands;
mod commits;
mod csv;
mod desk;
mod exporter;
mod exports;
mod limits;
mod monitoring;
mod mrt;
mod old_releases;
mod pcap;
mod planning;
mod reactive;
mod recordings;
mod report;
mod rules;
mod saved;
mod tune;
