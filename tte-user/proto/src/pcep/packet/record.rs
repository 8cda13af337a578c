//! The objects that together make one request, reply, report or update.

use ipnet::IpNet;
use tte_core::auto_bandwidth::Changes;
use tte_core::units::Rate;

use super::frame::{Object, class, flagged_object, object, read_rate, tlv, tlvs};
use super::route::{IPV4_PREFIX, IPV6_PREFIX, subobject, write_subobject};
use super::{Constraint, Endpoints, LspObject, MetricType, Route, SetupType, attributes, kind as message};
use crate::pcep::ErrorCode;
use crate::wire::{Reader, Truncated, Writer};

const PATH_SETUP_TYPE: u16 = 28;
const AUTO_BANDWIDTH_ATTRIBUTES: u16 = 37;
const BOUND_FLAG: u8 = 1;
const COMPUTED_FLAG: u8 = 2;
/// The objective function "minimum cost path" (RFC 5541 section 4).
const LEAST_COST: u16 = 1;
/// The association type of RFC 8800.
const DISJOINT: u16 = 2;
const LOWEST_PRIORITY: u8 = 7;
/// IRO, SVEC, LOAD-BALANCING and ASSOCIATION.
const UNSUPPORTED_CLASSES: [u8; 4] = [class::IRO, 11, 14, class::ASSOCIATION];

/// One request, reply, report or update. Which parts it needs depends on its message.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Record {
    /// The RP object.
    pub request: Option<Reference>,
    /// The SRP object.
    pub srp: Option<Reference>,
    pub lsp: Option<LspObject>,
    pub endpoints: Option<Endpoints>,
    pub no_path: bool,
    /// The intended path.
    pub ero: Option<Route>,
    /// The actual path.
    pub rro: Option<Route>,
    pub lspa: Option<Lspa>,
    pub bandwidth: Option<Rate>,
    /// A received bound on the number of segments (RFC 8664 section 4.5).
    pub max_depth: Option<u8>,
    /// The XRO (RFC 5521).
    pub exclusions: Vec<Exclusion>,
    /// The metrics that a request asks to be told, or that a reply tells.
    pub metrics: Vec<(MetricType, f32)>,
    /// Whether it has an OF object, which names the least cost.
    pub objective: bool,
    /// The first constraint of a received report or request that binds, and that tte cannot keep to.
    pub unheeded: Option<Constraint>,
    /// The first reason to refuse a received one.
    pub fault: Option<ErrorCode>,
}

/// An RP or SRP object, which have the same form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reference {
    pub flags: u32,
    /// The number by which the answer refers to it.
    pub id: u32,
    /// The PATH-SETUP-TYPE TLV.
    pub setup: Option<SetupType>,
}

/// An LSPA object. tte sets no affinities and the lowest priorities.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Lspa {
    /// The AUTO-BANDWIDTH-ATTRIBUTES TLV. Its absence turns the feature off.
    pub auto_bandwidth: Option<Changes>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exclusion {
    /// The addresses of the interfaces.
    pub prefix: IpNet,
    /// Their whole routers are meant.
    pub node: bool,
    /// It may be crossed if there is no other way.
    pub desired: bool,
}

impl Exclusion {
    /// The most of one LSP.
    pub const MOST: usize = 64;
}

impl Reference {
    /// The R flag of an SRP object: the LSP is to be removed.
    pub const REMOVE: u32 = 1;
    /// The flag by which an RP object asks to be told the objective function (RFC 5541 section 3.3).
    pub const SUPPLY_OBJECTIVE: u32 = 0x80;

    /// With no flags.
    pub fn new(id: u32, setup: SetupType) -> Self {
        Self { flags: 0, id, setup: Some(setup) }
    }

    pub(super) fn read(mut body: Reader<'_>) -> Result<Self, Truncated> {
        let (flags, id) = (body.u32()?, body.u32()?);
        let setup = tlvs(&mut body)?.into_iter().find(|(kind, _)| *kind == PATH_SETUP_TYPE);
        let setup = setup.map(|(_, mut value)| value.u32()).transpose()?;
        Ok(Self { flags, id, setup: setup.map(|word| SetupType(word as u8)) })
    }

    pub(super) fn write(&self, body: &mut Writer) {
        body.u32(self.flags).u32(self.id);
        self.setup.inspect(|setup| tlv(body, PATH_SETUP_TYPE, |value| _ = value.u32(setup.0.into())));
    }
}

impl Record {
    /// Its AUTO-BANDWIDTH-ATTRIBUTES.
    pub fn auto_bandwidth(&self) -> Option<&Changes> {
        self.lspa.as_ref()?.auto_bandwidth.as_ref()
    }

    /// Never empty, so that a message with no objects is refused for the first that it lacks.
    pub(super) fn read_all(objects: Vec<Object<'_>>, message: u8) -> Vec<Self> {
        let (mut records, mut record) = (Vec::new(), Self::default());
        let uses_p_flag = objects.iter().any(|it| it.class == class::LSP && it.mandatory);
        for object in objects {
            let starts_another = match object.class {
                class::RP => record.request.is_some(),
                class::SRP => record.srp.is_some() || record.lsp.is_some(),
                class::LSP => record.lsp.is_some(),
                _ => false,
            };
            if starts_another {
                records.push(std::mem::take(&mut record));
            }
            let class = object.class;
            match (record.take(object, message, uses_p_flag).err(), message) {
                (Some(ErrorCode::UNSUPPORTED_PARAMETER), message::REPORT) => record.do_without(class),
                (fault, _) => record.fault = record.fault.or(fault),
            }
        }
        records.push(record);
        records
    }

    fn take(&mut self, object: Object<'_>, message: u8, uses_p_flag: bool) -> Result<(), ErrorCode> {
        let Object { class, kind, mandatory, mut body } = object;
        let is_request = message == message::REQUEST;
        // The P flag means nothing in a report, whose attributes are what its owner has configured. But pathd, which sets
        // it on the LSP object, leaves it clear on the metrics and objectives that are not `required`.
        let is_optional = uses_p_flag && !mandatory && matches!(class, class::METRIC | class::OBJECTIVE);
        let binds = (message == message::REPORT && !is_optional) || (is_request && mandatory);
        let mut unheeded = None;
        match (class, kind) {
            (class::RP, 1) => self.request = Some(Reference::read(body)?),
            (class::SRP, 1) => self.srp = Some(Reference::read(body)?),
            (class::LSP, 1) => self.lsp = Some(LspObject::read(body)?),
            (class::NO_PATH, 1) => self.no_path = true,
            (class::END_POINTS, 1 | 2) => {
                let mut address = || body.address(kind == 2);
                self.endpoints = Some(Endpoints { source: address()?, destination: address()? });
            }
            (class::ERO, 1) if self.ero.is_none() => self.ero = Some(Route::read(body)?),
            (class::RRO, 1) => self.rro = Some(Route::read_recorded(body)?),
            (class::BANDWIDTH, 1) => {
                self.bandwidth = Some(read_rate(&mut body)?.ok_or(ErrorCode::MALFORMED_OBJECT)?)
            }
            (class::LSPA, 1) => {
                let (affinities, _priorities): ([u8; 12], _) = (body.array()?, body.u32()?);
                unheeded = (affinities != [0; 12]).then_some(Constraint::Affinities);
                let found = tlvs(&mut body)?.into_iter().find(|(kind, _)| *kind == AUTO_BANDWIDTH_ATTRIBUTES);
                let auto_bandwidth = found.map(|(_, value)| attributes::read(value)).transpose()?;
                self.lspa = Some(Lspa { auto_bandwidth });
            }
            (class::METRIC, 1) => unheeded = self.take_metric(body, is_request)?,
            (class::OBJECTIVE, 1) => {
                self.objective = body.u16()? == LEAST_COST;
                unheeded = (!self.objective).then_some(Constraint::Objective);
            }
            (class::IRO, 1) if binds => unheeded = (!body.is_empty()).then_some(Constraint::IncludedHops),
            (class::ASSOCIATION, 1 | 2) if message == message::REPORT => {
                let (_flags, kind) = (body.u32()?, body.u16()?);
                unheeded = (kind == DISJOINT).then_some(Constraint::Disjointness);
            }
            (class::XRO, 1) => self.take_exclusions(body)?,
            (class::ERO, 1) | (class::BANDWIDTH, 2) => {}
            // All else in a report states facts.
            _ if !mandatory || message == message::REPORT => {}
            _ if UNSUPPORTED_CLASSES.contains(&class) => return Err(ErrorCode::UNSUPPORTED_CLASS),
            (class::RP..=class::LSPA | class::XRO | class::LSP | class::SRP, _) => {
                return Err(ErrorCode::UNKNOWN_TYPE);
            }
            _ => return Err(ErrorCode::UNKNOWN_CLASS),
        }
        if is_request && !mandatory && matches!(class, class::RP | class::END_POINTS) {
            return Err(ErrorCode::P_FLAG_CLEAR);
        }
        self.unheeded = self.unheeded.or(unheeded.filter(|_| binds));
        match unheeded.filter(|_| binds && is_request) {
            Some(Constraint::IncludedHops) => Err(ErrorCode::UNSUPPORTED_CLASS),
            Some(_) => Err(ErrorCode::UNSUPPORTED_PARAMETER),
            None => Ok(()),
        }
    }

    /// Returns what the object asks for in vain.
    fn take_metric(
        &mut self,
        mut body: Reader<'_>,
        is_request: bool,
    ) -> Result<Option<Constraint>, Truncated> {
        let ([_, _, flags, kind], value): ([u8; 4], _) = (body.array()?, body.f32()?);
        let (kind, is_bound, is_computed) =
            (MetricType::from_repr(kind), flags & BOUND_FLAG != 0, flags & COMPUTED_FLAG != 0);
        // pathd would take the computed value in the place of its bound.
        let is_new = |kind: &MetricType| {
            is_computed && !is_bound && self.metrics.iter().all(|(known, _)| known != kind)
        };
        self.metrics.extend(kind.filter(is_new).map(|kind| (kind, value)));
        match kind {
            Some(MetricType::SidDepth) if is_bound => self.max_depth = Some(value as u8),
            _ if is_bound => return Ok(Some(Constraint::Bound)),
            None if is_computed && is_request => return Ok(Some(Constraint::Metric)),
            _ => {}
        }
        Ok(None)
    }

    /// An LSP exists whether or not all of its report is understood, and a refusal would end the synchronisation.
    fn do_without(&mut self, class: u8) {
        match class {
            class::ERO => self.ero = Some(Route::empty(SetupType::RSVP)),
            class::XRO => self.unheeded = Some(Constraint::Exclusions),
            _ => {}
        }
    }

    fn take_exclusions(&mut self, mut body: Reader<'_>) -> Result<(), ErrorCode> {
        const NODE: u8 = 1;
        let _flags = body.u32()?;
        for (kind, desired, mut part) in body.repeat(subobject)? {
            match kind {
                _ if self.exclusions.len() == Exclusion::MOST => {
                    return Err(ErrorCode::UNSUPPORTED_PARAMETER);
                }
                IPV4_PREFIX | IPV6_PREFIX => {
                    let prefix = IpNet::new(part.address(kind == IPV6_PREFIX)?, part.u8()?);
                    let prefix = prefix.map_err(|_| ErrorCode::MALFORMED_OBJECT)?;
                    self.exclusions.push(Exclusion { prefix, node: part.u8()? == NODE, desired });
                }
                _ if desired => {}
                _ => return Err(ErrorCode::UNSUPPORTED_PARAMETER),
            }
        }
        Ok(())
    }

    pub(super) fn write(&self, writer: &mut Writer) {
        for (class, reference) in [(class::RP, self.request), (class::SRP, self.srp)] {
            reference
                .inspect(|it| flagged_object(writer, class, 1, class == class::RP, |body| it.write(body)));
        }
        // A request has its ends before the LSP object, and PCInitiate has them after.
        self.lsp.iter().filter(|_| self.request.is_none()).for_each(|lsp| lsp.write(writer));
        if let Some(ends) = self.endpoints {
            flagged_object(
                writer,
                class::END_POINTS,
                1 + u8::from(ends.destination.is_ipv6()),
                true,
                |body| {
                    body.address(ends.source_as_sent()).address(ends.destination);
                },
            );
        }
        self.lsp.iter().filter(|_| self.request.is_some()).for_each(|lsp| lsp.write(writer));
        if self.no_path {
            object(writer, class::NO_PATH, |body| _ = body.u32(0));
        }
        for (class, route) in [(class::ERO, &self.ero), (class::RRO, &self.rro)] {
            route.iter().for_each(|route| object(writer, class, |body| route.write(body)));
        }
        self.write_attributes(writer);
    }

    fn write_attributes(&self, writer: &mut Writer) {
        if self.objective {
            object(writer, class::OBJECTIVE, |body| _ = body.u16(LEAST_COST).u16(0));
        }
        if let Some(Lspa { auto_bandwidth }) = &self.lspa {
            object(writer, class::LSPA, |body| {
                body.bytes(&[0; 12]).bytes(&[LOWEST_PRIORITY, LOWEST_PRIORITY, 0, 0]);
                if let Some(changes) = auto_bandwidth {
                    tlv(body, AUTO_BANDWIDTH_ATTRIBUTES, |value| attributes::write(value, changes));
                }
            });
        }
        self.bandwidth.inspect(|&rate| object(writer, class::BANDWIDTH, |body| _ = body.bandwidth(rate)));
        for &(kind, value) in &self.metrics {
            object(writer, class::METRIC, |body| {
                _ = body.bytes(&[0, 0, COMPUTED_FLAG, kind as u8]).f32(value)
            });
        }
        if !self.exclusions.is_empty() {
            object(writer, class::XRO, |body| {
                body.u32(0);
                for Exclusion { prefix, node, desired } in &self.exclusions {
                    let kind = if prefix.addr().is_ipv4() { IPV4_PREFIX } else { IPV6_PREFIX };
                    write_subobject(body, kind, *desired, |part| {
                        part.address(prefix.addr()).u8(prefix.prefix_len()).u8((*node).into());
                    });
                }
            });
        }
    }
}
