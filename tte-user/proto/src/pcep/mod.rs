//! PCEP (RFC 5440), stateful (RFC 8231, RFC 8281), for SR-MPLS and SRv6 paths (RFC 8408, RFC 8664, RFC 9603), with
//! auto-bandwidth (RFC 8733).
//!
//! A [`Session`] keeps the timers. [`pcc::Pcc`] and [`pce::Pce`] are the two roles on top of it, and both read
//! segments against a [`network::Network`].

mod error;
pub mod network;
pub mod packet;
pub mod pcc;
pub mod pce;
mod session;
mod status;

pub use error::{CloseReason, ErrorCode, Malformed};
pub use session::{Ending, Event, MAX_UNSENT_BYTES, Session};
pub use status::{LspStatus, SessionState};
