//! The builders of messages and files that the tests have.

#![allow(dead_code, reason = "the tests use more of them")]

#[path = "../../tests/replay/exporter.rs"]
pub mod exporter;
#[path = "../../tests/replay/mrt.rs"]
pub mod mrt;
#[path = "../../tests/replay/pcap.rs"]
pub mod pcap;

#[path = "../../proto/tests/isis"]
pub mod isis {
    pub mod build;
    pub mod dice;
}

#[path = "../../proto/tests/pcep"]
pub mod pcep {
    pub mod build;
    pub mod topology;
}

#[path = "../../proto/tests/bgp"]
pub mod bgp {
    pub mod bytes;
    pub mod rig;
}
