//! IS-IS without sockets: bytes, databases, and a speaker in virtual time.

mod build;
mod codec;
mod database;
mod dice;
mod faults;
mod random;
mod speaker;
mod view;
