//! The eBPF programs, run on single packets through `BPF_PROG_TEST_RUN`. Nothing is attached or sent.

mod backlog;
mod buckets;
mod captures;
mod connections;
mod forward_all;
mod frames;
mod labels;
mod limits;
mod lookup;
mod measured;
mod policy;
mod rig;
mod rules;
mod sequences;
mod srv6;
mod tables;
mod tc;
mod u_turn;
mod vlans;
mod xdp;
