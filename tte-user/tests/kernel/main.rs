//! The mirror, held against a real kernel. Each test has a network namespace of its own.

mod differential;
mod firewall;
mod kernel_state;
mod mirrored;
mod neighbours;
mod policy;
mod random_routes;
mod routes;
