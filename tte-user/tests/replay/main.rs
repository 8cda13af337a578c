//! `tte replay` and `tte tune`, run as the real binary. Needs no privileges.

mod bgp;
mod captures;
mod commands;
mod commits;
mod csv;
mod desk;
mod limits;
mod mrt;
mod old_releases;
mod pcap;
mod reactive;
mod recordings;
mod report;
mod rules;
mod saved;
mod tune;
