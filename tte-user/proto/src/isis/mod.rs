//! IS-IS: the codec, the database, what it says of the network, and a speaker that keeps it up to date.

mod capture;
mod database;
mod error;
pub mod frame;
mod id;
pub mod packet;
mod speaker;
mod view;

pub use capture::Capture;
pub use database::{Database, Databases, Stored};
pub use error::Rejection;
pub use id::{LspId, NodeId};
pub use speaker::{Counters, Direction, Interface, LocalLink, LocalPort, Speaker, SyncState};
pub use tte_core::config::{IsisLevel as Level, SystemId};
pub use view::View;

/// The lifetime that tte gives its LSPs: ISO 10589's `MaxAge`, in seconds.
pub const LIFETIME: u16 = 1200;
