//! Backups under OSPF, against a simulation of RFC 2328 that shares no code with the planner.

mod cases;
mod model;
mod oracle;
mod random;
mod simulation;
mod under_test;
