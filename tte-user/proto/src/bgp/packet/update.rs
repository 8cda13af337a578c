//! UPDATE, with the least drastic answer to each fault that RFC 7606 allows.

use ipnet::IpNet;
use tte_core::bgp::Nlri;
use tte_core::config::CodePoints;
use tte_core::rules;

use super::attributes::{AS_PATH, Attribute, MP_REACH, MP_UNREACH, NEXT_HOP, OPTIONAL, ORIGIN};
use super::{AfiSafi, Attributes, Code, Notification};
use crate::bgp::{Family, Fault, flowspec, link_state};
use crate::wire::{Reader, TooLong, Truncated, Writer};

/// What a session has settled, on which the form of an UPDATE depends.
#[derive(Clone, Copy, Debug)]
pub struct Context<'a> {
    /// The families that tte has offered.
    pub families: &'a [Family],
    /// Those whose routes begin with the identifier of their path (RFC 7911).
    pub add_path: &'a [Family],
    pub code_points: CodePoints,
    pub four_octet_as: bool,
    /// Whether both sides are in one AS.
    pub internal: bool,
}

impl Context<'_> {
    /// The prefix and the path of one of an [`Update`]'s routes, if it is unicast. Without ADD-PATH the path is 0.
    pub fn unicast(&self, family: Family, route: &[u8]) -> Option<Nlri> {
        family.is_unicast().then(|| self.read_unicast(family, &mut Reader::new(route)).ok())?
    }

    fn read_unicast(&self, family: Family, field: &mut Reader<'_>) -> Result<Nlri, Truncated> {
        let id = if self.add_path.contains(&family) { field.u32()? } else { 0 };
        let version = if family == Family::Ipv4Unicast { rules::Family::Ipv4 } else { rules::Family::Ipv6 };
        Ok((read_prefix(field, version)?, id))
    }
}

/// An UPDATE, cut into its routes. Each is the bytes that identify it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Update<'a> {
    pub withdrawn: Vec<(Family, &'a [u8])>,
    pub reached: Vec<(Family, &'a [u8])>,
    /// How many of them, from the first, stand outside MP_REACH_NLRI.
    pub classic: usize,
    /// The attributes of `reached`.
    pub attributes: Attributes<'a>,
    /// Why `reached` must be treated as withdrawn.
    pub fault: Option<Fault>,
    /// A family that tte did not offer, whose routes were skipped.
    pub skipped: Option<AfiSafi>,
    /// The family of which all routes have now been sent (RFC 4724 section 2).
    pub end_of_rib: Option<Family>,
}

impl<'a> Update<'a> {
    /// Reads the body of a message.
    ///
    /// # Errors
    /// Its routes cannot all be found, so that none can be treated as withdrawn.
    pub fn decode(body: &'a [u8], context: &Context<'_>) -> Result<Self, Notification> {
        let (mut update, mut body) = (Self::default(), Reader::new(body));
        let (Ok(withdrawn), Ok(attributes)) = (body.sized16(), body.sized16()) else {
            return Err(Code::MALFORMED_ATTRIBUTE_LIST.into());
        };
        let has_classic = !body.is_empty();
        let classic = AfiSafi::of(Family::Ipv4Unicast, context.code_points);
        for (field, is_reached) in [(withdrawn, false), (body, true)] {
            update.add_routes(classic, field, is_reached, context).map_err(|_| Code::INVALID_NETWORK)?;
        }
        update.classic = update.reached.len();
        let seen = update.read_attributes(attributes, context)?;
        let has = |code: u8| seen[usize::from(code)];
        if has_classic || has(MP_REACH) {
            let mut needed = [ORIGIN, AS_PATH].into_iter().chain(has_classic.then_some(NEXT_HOP));
            update.fault = update.fault.or(needed.find(|&code| !has(code)).map(Fault::MissingAttribute));
        } else if update.fault.is_some() {
            // The fault may hide the routes (section 5.2).
            return Err(Code::MALFORMED_ATTRIBUTE_LIST.into());
        }
        update.attributes.merge_paths();
        Ok(update)
    }

    /// Returns which codes were there.
    fn read_attributes(
        &mut self,
        mut all: Reader<'a>,
        context: &Context<'_>,
    ) -> Result<[bool; 256], Notification> {
        let mut seen = [false; 256];
        while !all.is_empty() {
            let whole = all.clone().rest();
            let Ok(attribute) = Attribute::read(&mut all) else {
                self.fault.get_or_insert(Fault::Attributes);
                break;
            };
            let quoting = |code: Code| code.with(&whole[..whole.len() - all.len()]);
            let is_repeated = std::mem::replace(&mut seen[usize::from(attribute.code)], true);
            match attribute.code {
                MP_REACH | MP_UNREACH if is_repeated => return Err(Code::MALFORMED_ATTRIBUTE_LIST.into()),
                MP_REACH | MP_UNREACH => {
                    self.read_multiprotocol(attribute, context)
                        .map_err(|_| quoting(Code::OPTIONAL_ATTRIBUTE))?;
                }
                _ if is_repeated => {}
                code => match self.attributes.add(attribute, context) {
                    Some(false) => _ = self.fault.get_or_insert(Fault::Attribute(code)),
                    None if attribute.category & OPTIONAL == 0 => {
                        return Err(quoting(Code::UNRECOGNIZED_ATTRIBUTE));
                    }
                    _ => {}
                },
            }
        }
        Ok(seen)
    }

    fn read_multiprotocol(&mut self, attribute: Attribute<'a>, context: &Context<'_>) -> Result<(), Fault> {
        if attribute.category != OPTIONAL {
            return Err(Fault::Attribute(attribute.code));
        }
        let (mut value, is_reached) = (Reader::new(attribute.value), attribute.code == MP_REACH);
        let numbers = AfiSafi(value.u16()?, value.u8()?);
        let family = numbers.among(context.families, context.code_points);
        if is_reached {
            self.attributes.next_hop = value.sized8()?.rest();
            let _reserved = value.u8()?;
            let has_address = matches!(self.attributes.next_hop.len(), 4 | 16 | 32);
            let needs_one =
                matches!(family, Some(Family::Ipv4Unicast | Family::Ipv6Unicast | Family::LinkState));
            if needs_one && !has_address {
                return Err(Fault::Attribute(MP_REACH));
            }
        } else if value.is_empty() {
            self.end_of_rib = family;
        }
        Ok(self.add_routes(numbers, value, is_reached, context)?)
    }

    fn add_routes(
        &mut self,
        numbers: AfiSafi,
        mut field: Reader<'a>,
        is_reached: bool,
        context: &Context<'_>,
    ) -> Result<(), Truncated> {
        let Some(family) = numbers.among(context.families, context.code_points) else {
            self.skipped = self.skipped.or((!field.is_empty()).then_some(numbers));
            return Ok(());
        };
        let routes = if is_reached { &mut self.reached } else { &mut self.withdrawn };
        while !field.is_empty() {
            let whole = field.clone().rest();
            match family {
                Family::Ipv4Unicast | Family::Ipv6Unicast => _ = context.read_unicast(family, &mut field)?,
                Family::LinkState => _ = link_state::read_tlv(&mut field)?,
                _ => {
                    routes
                        .extend(flowspec::split(family, &mut field)?.into_iter().map(|rule| (family, rule)));
                    continue;
                }
            }
            routes.push((family, &whole[..whole.len() - field.len()]));
        }
        Ok(())
    }

    /// The body that announces one `nlri` of the speaker of `asn`, with the communities of `attributes`.
    ///
    /// # Errors
    /// It is longer than any message can be.
    pub fn announcement(
        family: Family,
        nlri: &[u8],
        attributes: &Attributes<'_>,
        asn: u32,
        context: &Context<'_>,
    ) -> Result<Vec<u8>, TooLong> {
        const NO_NEXT_HOP: [u8; 2] = [0, 0];
        // MP_REACH_NLRI comes first (RFC 7606 section 5.1).
        let value = [&NO_NEXT_HOP[..], nlri].concat();
        multiprotocol(MP_REACH, family, &value, context, |out| attributes.write_own(asn, context, out))
    }

    /// The body that withdraws `nlri`, or if that is empty, marks the end of the family's routes.
    ///
    /// # Errors
    /// As for [`Self::announcement`].
    pub fn withdrawal(family: Family, nlri: &[u8], context: &Context<'_>) -> Result<Vec<u8>, TooLong> {
        multiprotocol(MP_UNREACH, family, nlri, context, |_| {})
    }
}

fn multiprotocol(
    code: u8,
    family: Family,
    rest: &[u8],
    context: &Context<'_>,
    write_others: impl FnOnce(&mut Writer),
) -> Result<Vec<u8>, TooLong> {
    let (AfiSafi(afi, safi), mut out) = (AfiSafi::of(family, context.code_points), Writer::default());
    let value = [&afi.to_be_bytes()[..], &[safi], rest].concat();
    out.u16(0).sized16(|out| {
        Attribute { category: OPTIONAL, code, value: &value }.write(out);
        write_others(out);
    });
    out.finish()
}

/// A length in bits, and as many octets as hold them (RFC 4271 section 4.3).
///
/// # Errors
/// It is cut short, or longer than an address.
pub fn read_prefix(field: &mut Reader<'_>, family: rules::Family) -> Result<IpNet, Truncated> {
    let length = field.u8()?;
    field.prefix(family, length)
}
