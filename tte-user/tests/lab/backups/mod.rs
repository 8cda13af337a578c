//! Backups that are learnt from real FRR.

mod agreement;
mod ospf;
mod replayed;
pub mod router;
mod shared_port;
mod triangle;
