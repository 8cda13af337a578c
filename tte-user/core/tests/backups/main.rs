//! Backups that are computed from a topology.

mod cases;
mod forwarding;
mod hold_down;
mod loops;
mod network;
