//! The feed from IS-IS beside real FRR, and the codec beside tshark.

mod advertising;
mod captures;
mod feed;
mod fields;
mod site;
pub mod tshark;
