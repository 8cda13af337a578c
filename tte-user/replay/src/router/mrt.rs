//! The BGP paths of a router, from an MRT file (RFC 6396, RFC 8050): a dump of its table, its updates, or both.

use std::collections::BTreeMap;
use std::io::BufRead;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use bgpkit_parser::models::{
    self, AttributeValue, Bgp4MpEnum, Bgp4MpMessage, BgpElem, BgpMessage, BgpState, ElemType, EntryType,
    LargeCommunity, MetaCommunity, MrtMessage, TableDumpV2Message,
};
use bgpkit_parser::{Elementor, chunk_mrt_record};
use ipnet::IpNet;
use rustc_hash::FxHashSet;
use tte_core::bgp::{Community, PathAttributes, PathRib, in_order_of_preference};
use tte_core::config::parse_prefix;
use tte_core::text::quoted;
use tte_core::units::LinkId;

use super::model::ModelRouter;
use crate::format::count;
use crate::input::{InputFile, Notes, Progress};
use crate::{Error, Result};

/// TABLE_DUMP, TABLE_DUMP_V2, BGP4MP and BGP4MP_ET.
const TYPES: [u8; 4] = [12, 13, 16, 17];
/// The subtypes of TABLE_DUMP_V2 for multicast, and for families such as VPNs.
const OTHER_FAMILIES: [u16; 6] = [3, 5, 6, 9, 11, 12];
const LISTED_NEXT_HOPS: usize = 8;

/// Whether a file that begins with `head` is MRT. Text has no zeros where the type and the subtype are.
pub fn is_mrt(head: &[u8]) -> bool {
    matches!(head, [_, _, _, _, 0, kind, 0, subtype, 0, ..] if TYPES.contains(kind) && *subtype < b' ')
}

/// Which link some next hops are on: `192.0.2.0/24=wan1`, or `AS64500=wan1`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NextHops {
    which: Which,
    link: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Which {
    Within(IpNet),
    OfAs(u32),
}

impl FromStr for NextHops {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let read = || {
            let (which, link) = text.split_once('=')?;
            let which = which.trim().to_ascii_lowercase();
            let which = match which.strip_prefix("as") {
                Some(number) => Which::OfAs(number.trim().parse().ok()?),
                None => Which::Within(parse_prefix(&which)?),
            };
            Some(Self { which, link: link.trim().into() })
        };
        read().ok_or_else(|| {
            format!("{} names no next hop; write it like 192.0.2.1=wan1 or AS64500=wan1", quoted(text))
        })
    }
}

/// The paths that stand at the end of a file.
pub struct Dump {
    /// By peer.
    ribs: BTreeMap<IpAddr, PathRib>,
    /// Every prefix that has had a path.
    prefixes: FxHashSet<IpNet>,
    /// The next hops that are on links.
    pub links: BTreeMap<IpAddr, LinkId>,
    pub notes: Notes,
}

impl Dump {
    pub fn read(file: &InputFile, next_hops: &[NextHops], model: &ModelRouter) -> Result<Self> {
        let link = |it: &NextHops| model.link(&it.link).map_err(|fault| Error::new("--next-hop", fault));
        let wanted: Vec<_> = next_hops.iter().map(|it| Ok((it.which, link(it)?))).collect::<Result<_>>()?;
        let (ribs, prefixes, links, notes) = Default::default();
        let mut dump = Self { ribs, prefixes, links, notes };
        let first_as = dump.read_records(file, model.config.bgp.as_ref().map(|bgp| bgp.asn))?;
        let mut unplaced = Vec::new();
        for (&next_hop, &asn) in &first_as {
            let is_meant = |(which, _): &&(Which, LinkId)| match *which {
                Which::Within(subnet) => subnet.contains(&next_hop),
                Which::OfAs(wanted) => wanted == asn,
            };
            match wanted.iter().find(is_meant) {
                Some(&(_, link)) => drop(dump.links.insert(next_hop, link)),
                None => unplaced.push(format!("{next_hop} (AS{asn})")),
            }
        }
        let listed = unplaced[..unplaced.len().min(LISTED_NEXT_HOPS)].join(", ");
        let fault =
            format!("no link is known for {}, such as {listed}", count(unplaced.len() as u64, "next hop"));
        if first_as.is_empty() {
            return Err(file
                .error("it has no path from another AS; dump the table of a router that has eBGP sessions"));
        } else if dump.links.is_empty() {
            return Err(file.error(format!("{fault}; give each link a --next-hop ADDRESS=LINK or ASn=LINK")));
        } else if !unplaced.is_empty() {
            dump.notes.add("next hop", || file.error(format!("{fault}, so their paths are not used")));
        }
        Ok(dump)
    }

    /// Returns the neighbouring AS behind each external next hop.
    fn read_records(&mut self, file: &InputFile, own_asn: Option<u32>) -> Result<BTreeMap<IpAddr, u32>> {
        let (mut bytes, mut elementor) = (file.bytes(&Progress::default())?, Elementor::new());
        let (mut first_as, mut number) = (BTreeMap::new(), 0_u64);
        while !bytes.fill_buf().map_err(|error| file.io_error(&error))?.is_empty() {
            number += 1;
            let damaged = |cause: &dyn std::fmt::Display| format!("record {number} is damaged ({cause})");
            let raw = chunk_mrt_record(&mut bytes).map_err(|error| {
                file.error(format!("{}, or the file is cut short; copy it again", damaged(&error)))
            })?;
            if raw.common_header.entry_type == EntryType::TABLE_DUMP_V2
                && OTHER_FAMILIES.contains(&raw.common_header.entry_subtype)
            {
                continue;
            }
            let mut record = match raw.parse() {
                Ok(record) => record,
                Err(error) => {
                    self.notes.add("record", || file.error(format!("{}, and is left out", damaged(&error))));
                    continue;
                }
            };
            match &mut record.message {
                MrtMessage::Bgp4Mp(Bgp4MpEnum::StateChange(change))
                    if change.old_state == BgpState::Established =>
                {
                    self.ribs.remove(&change.peer_ip);
                }
                // What the router itself has sent (RFC 6396 section 4.4.6).
                MrtMessage::Bgp4Mp(Bgp4MpEnum::Message(message)) if message.is_local() => continue,
                message => state_preferences(message),
            }
            for element in elementor.record_to_elems(record) {
                let route = (element.prefix.prefix.trunc(), element.prefix.path_id.unwrap_or(0));
                let rib = self.ribs.entry(element.peer_ip).or_default();
                let Some(path) = announced(&element, own_asn) else {
                    rib.withdraw(route);
                    continue;
                };
                first_as.extend(
                    path.as_path.first().filter(|_| path.is_external()).map(|&asn| (path.next_hop, asn)),
                );
                rib.announce(Arc::new(path), &[route]);
                self.prefixes.insert(route.0);
            }
            if self.prefixes.len() > file.limits.routes {
                return Err(file.error(format!("there are more than {} routes", file.limits.routes)));
            }
            if self.ribs.values().map(PathRib::len).sum::<usize>() > file.limits.paths {
                let limit = file.limits.paths;
                return Err(
                    file.error(format!("there are more than {limit} paths; dump those of one router"))
                );
            }
        }
        Ok(first_as)
    }

    /// Each prefix that has a path by a link, with the link of the best.
    pub fn routes(&self) -> impl Iterator<Item = (IpNet, LinkId)> {
        self.prefixes.iter().filter_map(|&prefix| {
            Some((prefix, self.links[&in_order_of_preference(self.paths_of(prefix)).first()?.next_hop]))
        })
    }

    /// The links of the paths to `flow`, the best first.
    pub fn links_to(&self, flow: IpNet) -> impl Iterator<Item = LinkId> {
        let paths = self.covering(flow).flat_map(|route| in_order_of_preference(self.paths_of(route)));
        paths.map(|path| self.links[&path.next_hop])
    }

    /// The prefixes with a path by a link that cover `flow`, the longest first.
    pub fn covering(&self, flow: IpNet) -> impl Iterator<Item = IpNet> {
        std::iter::successors(Some(flow), IpNet::supernet)
            .filter(|&route| self.paths_of(route).next().is_some())
    }

    /// The paths by links for exactly this prefix.
    pub fn paths_of(&self, prefix: IpNet) -> impl Iterator<Item = &PathAttributes> {
        let all = self.ribs.values().flat_map(move |rib| rib.paths_of(prefix));
        all.filter(|path| self.links.contains_key(&path.next_hop))
    }
}

/// bgpkit-parser reports a missing LOCAL_PREF as 0, which is also the preference of a drained path.
fn state_preferences(message: &mut MrtMessage) {
    let all = match message {
        MrtMessage::TableDumpMessage(entry) => vec![&mut entry.attributes],
        MrtMessage::TableDumpV2Message(TableDumpV2Message::RibAfi(rib)) => {
            rib.rib_entries.iter_mut().map(|entry| &mut entry.attributes).collect()
        }
        MrtMessage::Bgp4Mp(Bgp4MpEnum::Message(Bgp4MpMessage {
            bgp_message: BgpMessage::Update(update),
            ..
        })) => {
            vec![&mut update.attributes]
        }
        _ => Vec::new(),
    };
    for attributes in all.into_iter().filter(|it| it.local_preference().is_none()) {
        attributes.add_attr(AttributeValue::LocalPreference(PathAttributes::DEFAULT_PREFERENCE).into());
    }
}

fn announced(element: &BgpElem, own_asn: Option<u32>) -> Option<PathAttributes> {
    let next_hop = element.next_hop.filter(|_| element.elem_type == ElemType::ANNOUNCE)?;
    let mut segments = element.as_path.iter().flat_map(|path| path.iter_segments());
    let numbers: Vec<u32> =
        segments.clone().filter(|it| !it.is_confed()).flatten().map(|asn| asn.to_u32()).collect();
    let community = |community: &MetaCommunity| match *community {
        MetaCommunity::Plain(models::Community::Custom(asn, value)) => {
            Some(Community::Standard([asn.to_u32().try_into().ok()?, value]))
        }
        MetaCommunity::Large(LargeCommunity { global_admin, local_data: [first, second] }) => {
            Some(Community::Large([global_admin, first, second]))
        }
        _ => None,
    };
    Some(PathAttributes {
        length: element.as_path.as_ref().map_or(0, |path| path.route_len().try_into().unwrap_or(u16::MAX)),
        local_preference: element.local_pref.unwrap_or(PathAttributes::DEFAULT_PREFERENCE),
        is_internal: segments.any(|it| it.is_confed()) || own_asn.is_some_and(|own| numbers.contains(&own)),
        origin: element.origin.map_or(0, u8::from),
        med: element.med.unwrap_or(0),
        communities: element.communities.iter().flatten().filter_map(community).collect(),
        ..PathAttributes::new(next_hop.to_canonical(), &numbers)
    })
}
