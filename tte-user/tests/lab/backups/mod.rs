//! Backups that are learnt from real FRR.

mod agreement;
mod downstream;
mod ospf;
mod replayed;
mod ring;
pub mod router;
mod shared_port;
mod ti_lfa;
mod triangle;
