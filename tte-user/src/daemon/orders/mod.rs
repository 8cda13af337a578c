//! Keeps the operator's orders on the disk, so that they outlast the daemon.

mod file;
mod store;

pub use self::file::OrdersFile;
pub use self::store::{Acknowledgement, Store};
