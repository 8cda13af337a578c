//! The routes that divide packets or flow records into flows: a prefix a line, the output of `ip route`, or BGP's best paths.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use tte_core::flow::FlowKey;
use tte_core::text::quoted;
use tte_core::units::LinkId;

use super::Setup;
use super::model::ModelRouter;
use crate::input::{InputFile, MAX_TITLE_ROWS, Progress};
use crate::{Error, Result};

/// The longest prefixes that the Internet routes.
const IPV4_LENGTH: u8 = 24;
const IPV6_LENGTH: u8 = 48;
const SEVERAL_LINKS: &str = "the route could be of several links; add dev NAME, or give --link";
/// Types of route in ip-route(8) whose traffic leaves by no link.
const DEAD_ENDS: [&str; 8] =
    ["blackhole", "unreachable", "prohibit", "throw", "local", "broadcast", "multicast", "anycast"];

/// Each route's link, or `None` if its traffic leaves by none that is configured.
pub struct Routes(JointPrefixMap<IpNet, Option<LinkId>>);

struct Route {
    prefix: IpNet,
    /// As in [`Routes`], once a line has named a device.
    link: Option<Option<LinkId>>,
    line: usize,
}

impl Routes {
    /// Those of `--routes`.
    pub fn given(links: &ModelRouter, setup: Setup<'_>) -> Result<Option<Self>> {
        match &links.dump {
            Some(dump) => Ok(Some(Self(dump.routes().map(|(prefix, link)| (prefix, Some(link))).collect()))),
            None => setup.routes.map(|file| Self::read(file, links)).transpose(),
        }
    }

    fn read(file: &InputFile, links: &ModelRouter) -> Result<Self> {
        let mut table = JointPrefixMap::new();
        let mut lines = file.lines(&Progress::default())?;
        let (mut count, mut has_headings) = (0, false);
        // What is no route is a title if headings follow it, and else a fault.
        let mut title = None;
        // A route is complete only when the next begins, since its next hops may follow on lines of their own.
        let mut open: Option<Route> = None;
        let mut close = |route: Option<Route>| -> Result<()> {
            let Some(Route { prefix, link, line }) = route else { return Ok(()) };
            let link = link
                .or(links.default_link().map(Some))
                .ok_or_else(|| Error::at(file.name(), line, SEVERAL_LINKS))?;
            // Of several routes to a prefix, `ip route` lists the preferred one first.
            table.entry(prefix).or_insert(link);
            Ok(())
        };
        while lines.advance()? {
            let words = lines.text().split(|it: char| it.is_whitespace() || matches!(it, ',' | ';' | '"'));
            let mut words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
            if has_headings {
                let column = words.iter().position(|word| word.parse::<IpNet>().is_ok());
                let column = column.filter(|_| !DEAD_ENDS.contains(&words[0])).unwrap_or(0);
                words.rotate_left(column);
            }
            match parse(&words, links, lines.number()) {
                Ok(Some(route)) => {
                    title.take().map_or(Ok(()), Err)?;
                    close(open.replace(route))?;
                    count += 1;
                }
                Ok(None) => {
                    if let (Some(route), Some(link)) = (&mut open, device(&words, links)) {
                        route.link = Some(route.link.flatten().or(link));
                    }
                }
                Err(_) if words.iter().any(|word| word.eq_ignore_ascii_case("prefix")) => {
                    (has_headings, title) = (true, None);
                }
                Err(fault) => {
                    let first = title.take().unwrap_or_else(|| lines.error(fault));
                    if count > 0 || has_headings || lines.number() > MAX_TITLE_ROWS {
                        return Err(first);
                    }
                    title = Some(first);
                }
            }
            if count > file.limits.routes {
                return Err(lines.error(format!("there are more than {} routes", file.limits.routes)));
            }
        }
        title.map_or(Ok(()), Err)?;
        close(open)?;
        if count == 0 {
            return Err(file.error("it has no routes; write a prefix on each line"));
        }
        Ok(Self(table))
    }

    /// The route that covers a destination, and its link.
    pub fn find(&self, destination: IpNet) -> Option<(FlowKey, LinkId)> {
        let (prefix, link) = self.0.get_lpm(&destination)?;
        Some((prefix.into(), (*link)?))
    }
}

/// The flow of a destination where the routes are not known.
pub fn usual_prefix(destination: IpNet) -> IpNet {
    let longest = if destination.addr().is_ipv4() { IPV4_LENGTH } else { IPV6_LENGTH };
    IpNet::new_assert(destination.addr(), destination.prefix_len().min(longest)).trunc()
}

/// `None` for a line that is no route of its own.
fn parse(words: &[&str], links: &ModelRouter, line: usize) -> std::result::Result<Option<Route>, String> {
    let (is_dead_end, destination) = match words {
        [] | ["nexthop", ..] => return Ok(None),
        [kind, destination, ..] if DEAD_ENDS.contains(kind) => (true, *destination),
        [destination, ..] => (false, *destination),
    };
    let after = |key: &str| after(key, words);
    let prefix = if destination == "default" {
        // Only IPv6 routes have a preference.
        let any: IpAddr = match after("pref").is_some() || after("via").is_some_and(|via| via.contains(':')) {
            true => Ipv6Addr::UNSPECIFIED.into(),
            false => Ipv4Addr::UNSPECIFIED.into(),
        };
        IpNet::new_assert(any, 0)
    } else {
        match destination.parse().map_err(|error| format!("{error}"))? {
            FlowKey::Prefix(prefix) => prefix,
            FlowKey::Label(_) => {
                return Err(format!("{} is not a prefix; write one like 10.9.0.0/16", quoted(destination)));
            }
        }
    };
    Ok(Some(Route { prefix, link: if is_dead_end { Some(None) } else { device(words, links) }, line }))
}

/// If the words name a device: its link, if it is one.
fn device(words: &[&str], links: &ModelRouter) -> Option<Option<LinkId>> {
    after("dev", words).map(|interface| links.link(interface).ok())
}

fn after<'a>(key: &str, words: &[&'a str]) -> Option<&'a str> {
    words.iter().skip_while(|word| **word != key).nth(1).copied()
}
