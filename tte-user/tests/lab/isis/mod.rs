//! The feed from IS-IS beside real FRR, and the codec beside tshark.

mod advertising;
mod feed;
mod site;
pub mod tshark;
