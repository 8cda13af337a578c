//! The real binary and the real server, with a stand-in for the daemon behind it. Needs no privileges.

mod commands;
mod server;
mod stand_in;
