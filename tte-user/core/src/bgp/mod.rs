//! The paths that a BGP speaker has for unicast prefixes, as far as backups depend on them.

mod community;
mod path;
mod rib;

pub use community::Community;
pub use path::{Nlri, PathAttributes, PathUpdate, in_order_of_preference};
pub use rib::{MAX_PATHS_OF_PREFIX, PathRib};
