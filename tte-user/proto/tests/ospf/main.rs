//! FRR's listings, and the copy of its database in virtual time.
//!
//! The text files are what router 1 of a lab printed, one kind of LSA after another. It joins the backbone, with routers 2
//! and 3, and an NSSA with router 4.

mod listing;
mod mirror;

use std::net::Ipv4Addr;

use tte_core::ospf::{Preference, Version};
use tte_core::units::Time;
use tte_proto::ospf::{AdjacencyLabels, Mirror, Query, Scope, Status, read_listing};

const OSPFD_8: &str = include_str!("ospfd-8.txt");
const OSPFD_10: &str = include_str!("ospfd-10.txt");
const OSPF6D_10: &str = include_str!("ospf6d-10.txt");

fn router(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 255, 0, number)
}

fn status() -> Status {
    Status { router_id: router(1), preference: Preference::NonBackbone, totals: [].into() }
}

fn mirror_of(version: Version, listings: &str, labels: &AdjacencyLabels) -> Mirror {
    let mut mirror = Mirror::new(version, &status());
    for (kind, listing) in Query::kinds(version).into_iter().zip(listings.split("\n====\n")) {
        mirror.take_answer(
            Query { kind, scope: Scope::All },
            read_listing(version, kind, listing, labels),
            Time::ZERO,
            Time::ZERO,
        );
    }
    mirror
}
