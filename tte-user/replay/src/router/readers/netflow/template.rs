//! Templates of NetFlow v9 and IPFIX, and the records that they lay out.
//!
//! `netflow_parser` reads the templates. The records are cut up here, since tte needs few of their fields, and the crate
//! refuses some templates that real exporters send, such as those with fields of no length.

use std::net::IpAddr;

use netflow_parser::variable_versions::{ipfix, v9};
use nom_derive::Parse;
use strum::EnumCount;

/// The length that says that each record states its own (RFC 7011 section 7).
const VARIABLE_LENGTH: u16 = u16::MAX;
/// The enterprise whose elements are those of the reverse direction (RFC 5103 section 6.1).
const REVERSE: u32 = 29305;
/// The scopes of NetFlow v9 that tte reads (RFC 3954 section 6.1).
const SCOPES: [(u16, Element); 2] = [(2, Element::Input), (5, Element::TemplateId)];

/// The information elements that tte reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq, EnumCount)]
pub enum Element {
    Bytes,
    /// Other counts, for exporters that have no [`Self::Bytes`].
    OtherBytes,
    ReverseBytes,
    /// All bytes of the flow so far.
    TotalBytes,
    ReverseTotalBytes,
    FlowId,
    FirewallEvent,
    ForwardingStatus,
    TemplateId,
    Source,
    Destination,
    SourcePort,
    DestinationPort,
    TopLabel,
    Input,
    Output,
    Direction,
    StartUptime,
    EndUptime,
    StartSeconds,
    EndSeconds,
    StartMillis,
    EndMillis,
    StartNtp,
    EndNtp,
    StartMicrosAgo,
    EndMicrosAgo,
    DurationMillis,
    EventMillis,
    BootMillis,
    Sampler,
    SamplingInterval,
    PacketInterval,
    PacketSpace,
    SampleSize,
    Population,
    Probability,
    InterfaceName,
}

impl Element {
    /// By IANA's registry of IPFIX information elements, which NetFlow v9 shares.
    fn of(number: u16, enterprise: Option<u32>) -> Option<Self> {
        Some(match (enterprise, number) {
            (Some(REVERSE), 1) | (None, 232) => Self::ReverseBytes,
            (Some(REVERSE), 85) => Self::ReverseTotalBytes,
            (Some(_), _) => return None,
            (_, 1) => Self::Bytes,
            (_, 23 | 231 | 352) => Self::OtherBytes,
            (_, 85) => Self::TotalBytes,
            (_, 148) => Self::FlowId,
            // Cisco's firewalls had a number of their own first.
            (_, 233 | 40005) => Self::FirewallEvent,
            (_, 89) => Self::ForwardingStatus,
            (_, 145) => Self::TemplateId,
            (_, 8 | 27) => Self::Source,
            (_, 12 | 28 | 45 | 169) => Self::Destination,
            (_, 7) => Self::SourcePort,
            (_, 11) => Self::DestinationPort,
            (_, 70) => Self::TopLabel,
            (_, 10) => Self::Input,
            (_, 14) => Self::Output,
            (_, 61) => Self::Direction,
            (_, 22) => Self::StartUptime,
            (_, 21) => Self::EndUptime,
            (_, 150) => Self::StartSeconds,
            (_, 151) => Self::EndSeconds,
            (_, 152) => Self::StartMillis,
            (_, 153) => Self::EndMillis,
            (_, 154 | 156) => Self::StartNtp,
            (_, 155 | 157) => Self::EndNtp,
            (_, 158) => Self::StartMicrosAgo,
            (_, 159) => Self::EndMicrosAgo,
            (_, 161) => Self::DurationMillis,
            (_, 323) => Self::EventMillis,
            (_, 160) => Self::BootMillis,
            (_, 48 | 302) => Self::Sampler,
            (_, 34 | 50) => Self::SamplingInterval,
            (_, 305) => Self::PacketInterval,
            (_, 306) => Self::PacketSpace,
            (_, 309) => Self::SampleSize,
            (_, 310) => Self::Population,
            (_, 311) => Self::Probability,
            (_, 82) => Self::InterfaceName,
            _ => return None,
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Template {
    /// Whether its records tell of the exporter, rather than of flows.
    pub is_options: bool,
    /// Each with its length.
    fields: Vec<(Option<Element>, u16)>,
}

impl Template {
    /// The first template in a set with this identifier, with its own identifier and the rest of the set.
    pub fn parse(set: u16, bytes: &[u8]) -> Option<(u16, Self, &[u8])> {
        let of_v9 = |it: &v9::TemplateField| (Element::of(it.field_type_number, None), it.field_length);
        let of_ipfix = |it: &ipfix::TemplateField| {
            (Element::of(it.field_type_number, it.enterprise_number), it.field_length)
        };
        let of_scope = |it: &v9::OptionsTemplateScopeField| {
            (
                SCOPES.iter().find(|scope| scope.0 == it.field_type_number).map(|scope| scope.1),
                it.field_length,
            )
        };
        let (rest, id, fields) = match set {
            0 => v9::Template::parse(bytes)
                .map(|(rest, it)| (rest, it.template_id, it.fields.iter().map(of_v9).collect())),
            1 => v9::OptionsTemplate::parse(bytes).map(|(rest, it)| {
                let fields = it.scope_fields.iter().map(of_scope).chain(it.option_fields.iter().map(of_v9));
                (rest, it.template_id, fields.collect())
            }),
            2 => ipfix::Template::parse(bytes)
                .map(|(rest, it)| (rest, it.template_id, it.fields.iter().map(of_ipfix).collect())),
            _ => ipfix::OptionsTemplate::parse(bytes)
                .map(|(rest, it)| (rest, it.template_id, it.fields.iter().map(of_ipfix).collect())),
        }
        .ok()?;
        let mut template = Self { is_options: set % 2 == 1, fields };
        template.fields.retain(|&(_, length)| length > 0);
        Some((id, template, rest))
    }

    pub fn len(&self) -> usize {
        self.fields.len()
    }

    /// Takes a record off the front of `bytes`. `None` if what is left is too short, as padding is.
    pub fn record<'a>(&self, bytes: &mut &'a [u8]) -> Option<Record<'a>> {
        let (mut record, mut rest) = (Record([&[]; Element::COUNT]), *bytes);
        for &(element, length) in &self.fields {
            let length = match length {
                VARIABLE_LENGTH => match *rest.split_off_first()? {
                    u8::MAX => u16::from_be_bytes(*rest.split_off(..2)?.first_chunk()?),
                    short => short.into(),
                },
                fixed => fixed,
            };
            let value = rest.split_off(..usize::from(length))?;
            // A template may have room for both families, and lists a tunnel's outer header before the inner one.
            if let Some(known) = element.map(|element| &mut record.0[element as usize])
                && known.iter().all(|&byte| byte == 0)
            {
                *known = value;
            }
        }
        (std::mem::replace(bytes, rest).len() > rest.len()).then_some(record)
    }
}

/// The value of each element. Empty if the record lacks it.
pub struct Record<'a>([&'a [u8]; Element::COUNT]);

impl<'a> Record<'a> {
    pub fn bytes(&self, element: Element) -> &'a [u8] {
        self.0[element as usize]
    }

    /// A number may be shorter than its type (RFC 7011 section 6.2).
    pub fn number(&self, element: Element) -> Option<u64> {
        let bytes = self.bytes(element);
        (1..=8)
            .contains(&bytes.len())
            .then(|| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub fn nonzero(&self, element: Element) -> Option<u64> {
        self.number(element).filter(|&number| number > 0)
    }

    pub fn address(&self, element: Element) -> Option<IpAddr> {
        let bytes = self.bytes(element);
        let address = <[u8; 4]>::try_from(bytes)
            .map(IpAddr::from)
            .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from));
        address.ok().filter(|address| !address.is_unspecified())
    }

    /// How many packets each counted one stands for, if the record says (RFC 5477 section 8.2).
    pub fn sampling(&self) -> Option<f64> {
        let ratio = |whole: Option<u64>, part: Element| Some(whole? as f64 / self.nonzero(part)? as f64);
        let cycle = self.number(Element::PacketSpace).zip(self.number(Element::PacketInterval));
        let probability = self.bytes(Element::Probability);
        let short = |_| probability.try_into().map(|bytes| f32::from_be_bytes(bytes).into());
        let probability = probability.try_into().map(f64::from_be_bytes).or_else(short).ok();
        let rates = [
            ratio(self.nonzero(Element::Population), Element::SampleSize),
            ratio(cycle.map(|(space, interval)| space.saturating_add(interval)), Element::PacketInterval),
            self.nonzero(Element::SamplingInterval).map(|interval| interval as f64),
            probability.map(f64::recip),
            // Without a space, exporters mean one packet in so many.
            self.nonzero(Element::PacketInterval).map(|interval| interval as f64),
        ];
        rates.into_iter().flatten().find(|rate| (1.0..=f64::from(u32::MAX)).contains(rate))
    }
}
