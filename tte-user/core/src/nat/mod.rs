//! What must be estimated where only new connections can move: how much of a move is still to come, what an uplink carries in
//! each direction, and whether connections succeed on it.
//!
//! The [controller](crate::control) decides as for any link. It is shown the loads that its moves will lead to.

mod capacity;
mod health;
mod lag;

pub use self::capacity::Capacity;
pub use self::health::{Handshakes, Health};
pub use self::lag::Lag;
