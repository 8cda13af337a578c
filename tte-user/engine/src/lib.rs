//! All that tte decides on one router. [`Event`]s and the time go into [`Engine::handle`], and [`Action`]s come out.
//!
//! The engine has no sockets, files, threads or clock. The daemon drives it with the kernel, and replay with a trace.

#![forbid(unsafe_code)]

mod action;
pub mod api;
mod billing;
mod classify;
mod engine;
mod event;
mod evidence;
pub mod hooks;
pub mod inputs;
mod meters;
pub mod nat;
mod now;
pub mod orders;
pub mod paths;
pub mod plan;
pub mod pool;
pub mod probes;
pub mod report;
pub mod rules;
pub mod sample;
pub mod sources;
mod steering;
pub mod system;
mod tunnels;
pub mod watchdog;

pub use action::Action;
pub use engine::Engine;
pub use event::Event;
pub use meters::{Role, Wiring};
pub use now::Now;
