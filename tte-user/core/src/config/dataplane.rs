//! `[dataplane]`: where and how programs are attached.

use super::error::{Place, Result};
use super::table::Section;
use super::value::Value;

pub(super) const SECTION: Section =
    Section { title: "[dataplane]", keys: &[&["hook", "forward", "ingress", "max-routes", "xdp-may-skip"]] };

/// About three times the IPv4 and IPv6 Internet tables together.
const DEFAULT_MAX_ROUTES: u32 = 4_000_000;
const MAX_ROUTES: u32 = 16_000_000;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Dataplane {
    /// Which hook diverts transit traffic.
    pub hook: Hook,
    pub forward: Forward,
    /// The line of `forward`, if that is `all`.
    pub forward_place: Option<Place>,
    /// Where XDP is attached, without repeats. `None` means every interface that can receive transit traffic.
    pub ingress: Option<Vec<Ingress>>,
    /// The tables grow by themselves up to this many routes.
    pub max_routes: u32,
    /// What the operator allows XDP to bypass.
    pub xdp_may_skip: Vec<Bypass>,
}

impl Default for Dataplane {
    fn default() -> Self {
        Self {
            hook: Hook::Auto,
            forward: Forward::Diverted,
            forward_place: None,
            ingress: None,
            max_routes: DEFAULT_MAX_ROUTES,
            xdp_may_skip: Vec::new(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ingress {
    pub place: Place,
    pub interface: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Hook {
    /// XDP where it changes nothing but the path, and tc elsewhere.
    Auto,
    /// XDP on the ingress interfaces.
    Xdp,
    /// tc egress alone.
    Tc,
}

/// What XDP forwards.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Forward {
    /// Only the packets that it diverts.
    Diverted,
    /// Every ordinary transit packet.
    All,
}

/// A part of the kernel's path that a packet redirected by XDP does not pass.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Bypass {
    /// nftables and iptables.
    Firewall,
    /// Queueing disciplines that limit a rate.
    Shaper,
}

pub(super) fn read(value: Value<'_>) -> Result<Dataplane> {
    let table = value.table(&SECTION)?;
    let default = Dataplane::default();
    let bypasses = |v: Value<'_>| v.list(|entry| entry.one_of(&[Bypass::Firewall, Bypass::Shaper]));
    let forward = table.optional("forward", |v| v.one_of(&[Forward::Diverted, Forward::All]))?;
    let dataplane = Dataplane {
        forward: forward.unwrap_or(default.forward),
        forward_place: table.get("forward").filter(|_| forward == Some(Forward::All)).map(Value::place),
        hook: table.read_or("hook", default.hook, |v| v.one_of(&[Hook::Auto, Hook::Xdp, Hook::Tc]))?,
        ingress: table.optional("ingress", read_ingress)?,
        max_routes: table.read_or("max-routes", default.max_routes, |v| v.integer(1..=MAX_ROUTES))?,
        xdp_may_skip: table.optional("xdp-may-skip", bypasses)?.unwrap_or_default(),
    };
    if (dataplane.forward, dataplane.hook) == (Forward::All, Hook::Tc) {
        return Err(table.error_at(&["forward"], "forward = \"all\" needs XDP; remove it, or hook = \"tc\""));
    }
    Ok(dataplane)
}

fn read_ingress(list: Value<'_>) -> Result<Vec<Ingress>> {
    let mut seen = rustc_hash::FxHashSet::default();
    list.filled_list(|entry| {
        let interface = entry.interface()?;
        if !seen.insert(interface.clone()) {
            return Err(entry.error(format!("\"{interface}\" is listed twice; remove one")));
        }
        Ok(Ingress { place: entry.place(), interface })
    })
}
