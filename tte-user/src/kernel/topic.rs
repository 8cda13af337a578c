//! How the parts of the machine are shared out among threads.

use super::read::Part;

/// Parts of the machine that one thread follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Interfaces,
    Neighbours,
    Rules,
    /// With the IPsec policies.
    Firewall,
}

impl Topic {
    pub const ALL: [Self; 4] = [Self::Interfaces, Self::Neighbours, Self::Rules, Self::Firewall];

    pub fn thread_name(self) -> &'static str {
        match self {
            Self::Interfaces => "tte-interfaces",
            Self::Neighbours => "tte-neighbours",
            Self::Rules => "tte-policy",
            Self::Firewall => "tte-firewall",
        }
    }

    pub fn parts(self) -> &'static [Part] {
        match self {
            Self::Interfaces => &[Part::Drivers, Part::Interfaces],
            Self::Neighbours => &[Part::Neighbours],
            Self::Rules => &[Part::Rules],
            Self::Firewall => &[Part::Nftables, Part::Iptables, Part::Ipsec],
        }
    }

    pub fn listen(self) -> io::Result<Vec<Signal>> {
        let route = |groups: &[u32], note| Signal::open(libc::NETLINK_ROUTE, groups, note);
        // What a socket that cannot be opened would announce is still found by polling.
        let optional = |protocol, group: Option<u32>, note| Signal::open(protocol, &[group?], note).ok();
        Ok(match self {
            Self::Interfaces => {
                let features =
                    optional(libc::NETLINK_GENERIC, Netdev::open()?.group(), |_, _| Some(Part::Interfaces));
                [route(&INTERFACE_GROUPS, note_interface)?].into_iter().chain(features).collect()
            }
            Self::Neighbours => vec![route(&[libc::RTNLGRP_NEIGH, libc::RTNLGRP_LINK], note_neighbour)?],
            Self::Rules => {
                vec![route(&[libc::RTNLGRP_IPV4_RULE, libc::RTNLGRP_IPV6_RULE], |_, _| Some(Part::Rules))?]
            }
            Self::Firewall => {
                let nftables = Some(libc::NFNLGRP_NFTABLES as u32);
                let nftables = optional(libc::NETLINK_NETFILTER, nftables, |_, _| Some(Part::Nftables));
                let ipsec = optional(libc::NETLINK_XFRM, Some(XFRMNLGRP_POLICY), |_, _| Some(Part::Ipsec));
                nftables.into_iter().chain(ipsec).collect()
            }
        })
    }
}
