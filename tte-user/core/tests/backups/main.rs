//! Backups that are computed from a topology.

mod cases;
mod forwarding;
mod loops;
mod network;
