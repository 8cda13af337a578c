//! The eBPF programs, run on single packets through `BPF_PROG_TEST_RUN`. Nothing is attached or sent.

mod buckets;
mod frames;
mod lookup;
mod rig;
mod tables;
mod tc;
mod xdp;
