//! The controller against a model of a router, in virtual time.

mod changes;
mod model;
mod promises;
mod relief;
mod replay;
mod sharing;
