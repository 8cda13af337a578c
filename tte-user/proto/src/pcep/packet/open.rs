//! The OPEN object and its capabilities.

use tte_core::config::Segments;

use super::frame::{class, object, padding, tlv, tlvs};
use super::{VERSION, VERSION_MASK};
use crate::pcep::{ErrorCode, Malformed};
use crate::wire::{Reader, Writer, flag};

const STATEFUL: u16 = 16;
const SR_MPLS: u16 = 26;
const SRV6: u16 = 27;
const SETUP_TYPES: u16 = 34;
const AUTO_BANDWIDTH: u16 = 36;

const UPDATE_FLAG: u32 = 0b001;
const INSTANTIATION_FLAG: u32 = 0b100;
const UNLIMITED_FLAG: u8 = 0b01;
const RESOLVES_FLAG: u8 = 0b10;
/// Maximum H.Encaps (RFC 9352 section 4.3).
const ENCAPSULATION_DEPTH: u8 = 44;

/// How a path is set up (RFC 8408).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetupType(pub u8);

impl SetupType {
    /// By RSVP-TE, which is what a message means if it does not say.
    pub const RSVP: Self = Self(0);
    /// By a stack of labels.
    pub const SR_MPLS: Self = Self(1);
    /// By a list of IPv6 segments.
    pub const SRV6: Self = Self(3);
}

impl From<Segments> for SetupType {
    fn from(segments: Segments) -> Self {
        match segments {
            Segments::SrMpls => Self::SR_MPLS,
            Segments::Srv6 => Self::SRV6,
        }
    }
}

/// What a PCC can do with one kind of segments. A PCE sends the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Depth {
    /// The most that it can impose. `None` states no limit.
    pub most: Option<u8>,
    /// Whether it takes a segment that names a node or adjacency and has no SID (the N flag).
    pub resolves: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capabilities {
    /// Reports.
    pub stateful: bool,
    /// Delegation and updates.
    pub update: bool,
    /// LSPs that the PCE creates.
    pub instantiation: bool,
    pub sr_mpls: Option<Depth>,
    pub srv6: Option<Depth>,
    /// Auto-bandwidth, with its flags.
    pub auto_bandwidth: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Open {
    /// The most seconds between the sender's messages. Zero promises none.
    pub keepalive: u8,
    /// The seconds of its silence after which the session may be ended.
    pub dead_timer: u8,
    /// Tells sessions apart in logs.
    pub session_id: u8,
    pub capabilities: Capabilities,
    /// Why a received one must be refused.
    pub fault: Option<ErrorCode>,
}

impl Capabilities {
    /// The flags of auto-bandwidth in which only the Z flag is set. Bit 0 is the most significant.
    pub fn z_flag(bit: u8) -> u32 {
        (1_u32 << 31).checked_shr(bit.into()).unwrap_or(0)
    }

    pub fn depth(&self, setup: SetupType) -> Option<Depth> {
        match setup {
            SetupType::SR_MPLS => self.sr_mpls,
            SetupType::SRV6 => self.srv6,
            _ => None,
        }
    }

    fn read(&mut self, kind: u16, mut value: Reader<'_>) -> Result<(), ErrorCode> {
        match kind {
            STATEFUL => {
                let flags = value.u32()?;
                self.stateful = true;
                self.update = flags & UPDATE_FLAG != 0;
                self.instantiation = flags & INSTANTIATION_FLAG != 0;
            }
            AUTO_BANDWIDTH => self.auto_bandwidth = Some(value.u32()?),
            // Early implementations send it outside the list of setup types (RFC 8664 appendix A).
            SR_MPLS => self.sr_mpls = self.sr_mpls.or(Some(read_mpls_depth(value)?)),
            SETUP_TYPES => self.read_setup_types(value)?,
            _ => {}
        }
        Ok(())
    }

    fn read_setup_types(&mut self, mut value: Reader<'_>) -> Result<(), ErrorCode> {
        let count = usize::from(value.u32()? as u8);
        let types =
            Some(value.bytes(count)?).filter(|types| !types.is_empty()).ok_or(ErrorCode::MALFORMED_OBJECT)?;
        if !types.contains(&SetupType::SR_MPLS.0) && !types.contains(&SetupType::SRV6.0) {
            return Err(ErrorCode::MISMATCHED_SETUP);
        }
        value.bytes(padding(count).min(value.len()))?;
        let details = tlvs(&mut value)?;
        let detail =
            |wanted| details.iter().find(|(kind, _)| *kind == wanted).map(|(_, value)| value.clone());
        if types.contains(&SetupType::SR_MPLS.0) {
            self.sr_mpls = Some(read_mpls_depth(detail(SR_MPLS).ok_or(ErrorCode::NO_SR_CAPABILITY)?)?);
        }
        if types.contains(&SetupType::SRV6.0) {
            let mut value = detail(SRV6).ok_or(ErrorCode::NO_SRV6_CAPABILITY)?;
            let resolves = value.u32()? as u8 & RESOLVES_FLAG != 0;
            let most =
                value.rest().chunks_exact(2).find(|pair| pair[0] == ENCAPSULATION_DEPTH).map(|pair| pair[1]);
            self.srv6 = Some(Depth { most, resolves });
        }
        Ok(())
    }

    fn write_setup_types(&self, value: &mut Writer) {
        let types = [SetupType::SR_MPLS, SetupType::SRV6].into_iter().filter(|&it| self.depth(it).is_some());
        let types: Vec<u8> = types.map(|setup| setup.0).collect();
        value.u24(0).count8(types.len()).bytes(&types).bytes(&[0; 3][..padding(types.len())]);
        if let Some(Depth { most, resolves }) = self.sr_mpls {
            let flags = flag(resolves, RESOLVES_FLAG) | flag(most.is_none(), UNLIMITED_FLAG);
            tlv(value, SR_MPLS, |value| _ = value.u16(0).u8(flags).u8(most.unwrap_or(0)));
        }
        if let Some(Depth { most, resolves }) = self.srv6 {
            // The padding of the last sub-TLV lies outside the length of this TLV (RFC 8408 section 3).
            value.u16(SRV6).counted16(0, |value| {
                value.u24(0).u8(flag(resolves, RESOLVES_FLAG));
                most.inspect(|&most| _ = value.u8(ENCAPSULATION_DEPTH).u8(most));
            });
        }
    }
}

fn read_mpls_depth(mut value: Reader<'_>) -> Result<Depth, ErrorCode> {
    let [_, _, flags, most]: [u8; 4] = value.array()?;
    Ok(Depth { most: (flags & UNLIMITED_FLAG == 0).then_some(most), resolves: flags & RESOLVES_FLAG != 0 })
}

impl Open {
    pub(super) fn read(mut body: Reader<'_>) -> Result<Self, Malformed> {
        let [version, keepalive, dead_timer, session_id]: [u8; 4] = body.array()?;
        if version & VERSION_MASK != VERSION {
            return Err(Malformed::Version);
        }
        let mut capabilities = Capabilities::default();
        let fault =
            tlvs(&mut body)?.into_iter().find_map(|(kind, value)| capabilities.read(kind, value).err());
        Ok(Self { keepalive, dead_timer, session_id, capabilities, fault })
    }

    pub(super) fn write(&self, writer: &mut Writer) {
        let offer = &self.capabilities;
        object(writer, class::OPEN, |body| {
            body.bytes(&[VERSION, self.keepalive, self.dead_timer, self.session_id]);
            if offer.stateful {
                let flags = flag(offer.update, UPDATE_FLAG) | flag(offer.instantiation, INSTANTIATION_FLAG);
                tlv(body, STATEFUL, |value| _ = value.u32(flags));
            }
            if offer.sr_mpls.or(offer.srv6).is_some() {
                tlv(body, SETUP_TYPES, |value| offer.write_setup_types(value));
            }
            offer.auto_bandwidth.inspect(|&flags| tlv(body, AUTO_BANDWIDTH, |value| _ = value.u32(flags)));
        });
    }
}
