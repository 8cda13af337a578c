//! tte's policy rules and routing tables. They are told from others by their protocol.

use std::io;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use tte_engine::nat::{FORCED, RULE_PRIORITY, SIGNATURE, SLOT_MASK, Setup, Slot, SlotRoute};
use tte_engine::system::{Family, is_link_local};

use super::PROTOCOL;
use super::expression::{octets, string};
use crate::kernel::netlink::{
    Attributes, Client, Request, absent_is_empty, attribute, family_number, ip_address, nested,
};
use crate::kernel::read::rules::decode::{
    FRA_FWMARK, FRA_FWMASK, FRA_IIFNAME, FRA_PRIORITY, FRA_PROTOCOL, FRA_SUPPRESS_PREFIXLEN, FRA_TABLE,
};
use crate::kernel::sysctl;

/// `struct rtmsg` and `struct fib_rule_hdr` are equally long.
const HEADER: usize = 12;
const FR_ACT_TO_TBL: u8 = 1;
const FR_ACT_NOP: u8 = 3;
const RTNH_F_ONLINK: u32 = 4;
const RTAX_MTU: u16 = 2;
const IFLA_INET_CONF: u16 = 1;
const IPV4_DEVCONF_SRC_VMARK: u16 = 24;
/// After the kernel's last rule, so that no packet meets a [`Rule::SourceMark`].
const NOTE_PRIORITY: u32 = 32_768;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Rule {
    /// A marked packet follows any route of the main table but the default, unless it is forced.
    Specific,
    /// Otherwise it follows its uplink's table.
    Default(Slot),
    /// It does nothing. It says that tte has turned `src_valid_mark` on for this interface, and must turn it off again.
    SourceMark(String),
}

impl Rule {
    fn request(&self, kind: u16, family: Family) -> Request {
        let number = |kind, value: u32| attribute(kind, &value.to_ne_bytes());
        let lookup = |mark, mask, table| {
            vec![
                number(FRA_PRIORITY, RULE_PRIORITY),
                number(FRA_FWMARK, mark),
                number(FRA_FWMASK, mask),
                number(FRA_TABLE, table),
            ]
        };
        let (action, attributes) = match self {
            Self::Specific => {
                let main = lookup(SIGNATURE, SIGNATURE | FORCED, libc::RT_TABLE_MAIN.into());
                (FR_ACT_TO_TBL, [main, vec![number(FRA_SUPPRESS_PREFIXLEN, 0)]].concat())
            }
            Self::Default(slot) => (FR_ACT_TO_TBL, lookup(slot.mark(), SLOT_MASK, slot.table())),
            Self::SourceMark(name) => {
                (FR_ACT_NOP, vec![number(FRA_PRIORITY, NOTE_PRIORITY), string(FRA_IIFNAME, name)])
            }
        };
        let header = [family_number(family), 0, 0, 0, 0, 0, 0, action, 0, 0, 0, 0];
        Request::new(kind, &[&header[..], &attributes.concat()].concat()).attribute(FRA_PROTOCOL, &[PROTOCOL])
    }

    fn decode(body: &[u8]) -> Option<Self> {
        let attributes = Attributes::after(HEADER, body);
        attributes.u8(FRA_PROTOCOL).filter(|&protocol| protocol == PROTOCOL)?;
        match attributes.u32(FRA_FWMARK) {
            Some(SIGNATURE) => Some(Self::Specific),
            Some(mark) => Slot::all().find(|slot| slot.mark() == mark).map(Self::Default),
            None => attributes.text(FRA_IIFNAME).map(Self::SourceMark),
        }
    }
}

fn route_request(kind: u16, &SlotRoute { slot, family, ifindex, gateway, mtu }: &SlotRoute) -> Request {
    let scope = if gateway.is_some() { libc::RT_SCOPE_UNIVERSE } else { libc::RT_SCOPE_LINK };
    let flags = if gateway.is_some_and(|it| !is_link_local(&it)) { RTNH_F_ONLINK } else { 0 };
    let header =
        [[family_number(family), 0, 0, 0], [0, PROTOCOL, scope, libc::RTN_UNICAST], flags.to_ne_bytes()];
    let mut request = Request::new(kind, &header.concat())
        .attribute(libc::RTA_TABLE, &slot.table().to_ne_bytes())
        .attribute(libc::RTA_OIF, &ifindex.to_ne_bytes());
    request.body.extend(
        mtu.into_iter().flat_map(|mtu| nested(libc::RTA_METRICS, [attribute(RTAX_MTU, &mtu.to_ne_bytes())])),
    );
    match gateway {
        None => request,
        Some(gateway) if Family::of(gateway) == family => {
            request.attribute(libc::RTA_GATEWAY, &octets(gateway))
        }
        Some(gateway) => {
            let own_family = u16::from(family_number(Family::of(gateway))).to_ne_bytes();
            request.attribute(libc::RTA_VIA, &[&own_family[..], &octets(gateway)].concat())
        }
    }
}

pub struct Routing(Client);

impl Routing {
    pub fn open() -> io::Result<Self> {
        Client::open(libc::NETLINK_ROUTE).map(Self)
    }

    fn change(&mut self, request: &Request) -> io::Result<()> {
        self.0.ask(request, |_| {})
    }

    fn rules(&mut self, family: Family) -> io::Result<Vec<Rule>> {
        let mut header = [0; HEADER];
        header[0] = family_number(family);
        absent_is_empty(self.0.collect(&Request::dump(libc::RTM_GETRULE, &header), Rule::decode))
    }

    fn route(&mut self, slot: Slot, family: Family) -> io::Result<Option<SlotRoute>> {
        let header = [family_number(family), 0, 0, 0, 0, PROTOCOL, 0, 0, 0, 0, 0, 0];
        let dump = Request::dump(libc::RTM_GETROUTE, &header)
            .attribute(libc::RTA_TABLE, &slot.table().to_ne_bytes());
        let decode = |body: &[u8]| {
            let attributes = Attributes::after(HEADER, body);
            let via = || attributes.get(libc::RTA_VIA)?.get(size_of::<u16>()..);
            let gateway = attributes.get(libc::RTA_GATEWAY).or_else(via).and_then(ip_address);
            let (ifindex, mtu) =
                (attributes.u32(libc::RTA_OIF)?, attributes.nested(libc::RTA_METRICS).u32(RTAX_MTU));
            (body.first() == Some(&family_number(family))).then_some(SlotRoute {
                slot,
                family,
                ifindex,
                gateway,
                mtu,
            })
        };
        Ok(absent_is_empty(self.0.collect(&dump, decode))?.pop())
    }

    /// The routes in all of tte's tables.
    pub fn routes(&mut self) -> io::Result<Vec<SlotRoute>> {
        let tables = Slot::all().flat_map(|slot| Family::ALL.map(|family| (slot, family)));
        tables.filter_map(|(slot, family)| self.route(slot, family).transpose()).collect()
    }

    /// Adds what a setup needs, and removes the rules that it does not. Returns whether a rule was missing.
    pub fn write(&mut self, setup: &Setup) -> io::Result<bool> {
        for route in &setup.routes {
            if self.route(route.slot, route.family)? != Some(*route) {
                match self
                    .change(&route_request(libc::RTM_NEWROUTE, route).flags(NLM_F_CREATE | NLM_F_REPLACE))
                {
                    // The interface is down or gone, or has no IPv6, and so is not in use.
                    Err(error)
                        if matches!(
                            error.raw_os_error(),
                            Some(libc::ENETDOWN | libc::ENODEV | libc::EACCES)
                        ) => {}
                    outcome => outcome?,
                }
            }
        }
        let mut was_missing = false;
        for family in Family::ALL {
            let slots =
                setup.routes.iter().filter(|route| route.family == family).map(|it| Rule::Default(it.slot));
            let mut wanted: Vec<_> = slots.collect();
            wanted.splice(..0, (!wanted.is_empty()).then_some(Rule::Specific));
            let mut present = self.rules(family)?;
            // Rules of one priority are tried in the order of their adding.
            let is_in_order = present.first() == Some(&Rule::Specific);
            let is_stale =
                |it: &mut Rule| !(matches!(it, Rule::SourceMark(_)) || is_in_order && wanted.contains(it));
            for rule in present.extract_if(.., is_stale).collect::<Vec<_>>() {
                self.change(&rule.request(libc::RTM_DELRULE, family))?;
            }
            for rule in wanted.iter().filter(|rule| !present.contains(rule)) {
                self.change(&rule.request(libc::RTM_NEWRULE, family).flags(NLM_F_CREATE))?;
                was_missing = true;
            }
        }
        for uplink in setup.uplinks.iter().filter(|uplink| uplink.needs_source_mark) {
            if !sysctl::src_valid_mark(&uplink.name)? {
                let note = Rule::SourceMark(uplink.name.clone()).request(libc::RTM_NEWRULE, Family::Ipv4);
                match self.change(&note.flags(NLM_F_CREATE | NLM_F_EXCL)) {
                    Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                    outcome => outcome?,
                }
                self.set_source_mark(&uplink.name, true)?;
            }
        }
        Ok(was_missing)
    }

    /// Removes everything. Returns how many rules and routes there were.
    pub fn clear(&mut self) -> io::Result<(usize, usize)> {
        let mut rules = 0;
        for family in Family::ALL {
            for rule in self.rules(family)?.iter().rev() {
                if let Rule::SourceMark(name) = rule {
                    self.set_source_mark(name, false)?;
                }
                self.change(&rule.request(libc::RTM_DELRULE, family))?;
                rules += 1;
            }
        }
        let routes = self.routes()?;
        routes.iter().try_for_each(|route| self.change(&route_request(libc::RTM_DELROUTE, route)))?;
        Ok((rules, routes.len()))
    }

    /// By netlink, since the service may not write to `/proc/sys`.
    fn set_source_mark(&mut self, interface: &str, is_on: bool) -> io::Result<()> {
        let setting =
            nested(IFLA_INET_CONF, [attribute(IPV4_DEVCONF_SRC_VMARK, &u32::from(is_on).to_ne_bytes())]);
        let body = [vec![0; size_of::<libc::ifinfomsg>()], string(libc::IFLA_IFNAME, interface)].concat();
        let request = Request::new(libc::RTM_SETLINK, &body)
            .attribute(libc::IFLA_AF_SPEC, &nested(libc::AF_INET as u16, [setting]));
        absent_is_empty(self.change(&request))
    }
}
