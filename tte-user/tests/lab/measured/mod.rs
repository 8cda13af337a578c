//! Paths that are not what the configuration says, under real TCP and the default settings.

mod capacity;
mod dead_backup;
mod large_connection;
mod noise;
mod site;
