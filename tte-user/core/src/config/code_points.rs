//! `[code-points]`: the numbers that the drafts leave unassigned.

use super::error::Result;
use super::table::Section;
use super::value::Value;

pub(super) const SECTION: Section = Section {
    title: "[code-points]",
    keys: &[&[
        "isis-port-tlv",
        "isis-port-sub-tlv",
        "flowspec-schedule",
        "flowspec-v2-safi",
        "pcep-z-flag-bit",
    ]],
};

/// The numbers that the drafts leave unassigned. All routers of a network must agree on them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CodePoints {
    /// The type of the Physical Local Link Relationship Information TLV.
    pub isis_port_tlv: u8,
    /// The type of the Physical Local Link Information sub-TLV.
    pub isis_port_sub_tlv: u8,
    /// The type of the FlowSpec component that holds a schedule.
    pub flowspec_schedule: u8,
    /// The SAFI of FlowSpec v2.
    pub flowspec_v2_safi: u8,
    /// The Z flag's bit in the auto-bandwidth capability, where 0 is the most significant.
    pub pcep_z_flag_bit: u8,
}

impl CodePoints {
    /// The IS-IS TLVs that tte reads for their assigned meaning.
    pub const ASSIGNED_ISIS_TLVS: &[u8] = &[
        1, 2, 7, 8, 9, 10, 13, 22, 23, 24, 27, 128, 129, 130, 132, 134, 135, 137, 222, 223, 229, 232, 235,
        236, 237, 240, 242,
    ];
    /// The same for the sub-TLVs of a link.
    pub const ASSIGNED_ISIS_SUB_TLVS: &[u8] = &[4, 6, 8, 9, 12, 13, 18, 31, 32, 37, 38, 39, 43, 44];
    /// The components of RFC 8955 and RFC 8956.
    const ASSIGNED_FLOWSPEC_COMPONENTS: &[u8] = &[1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13];
    /// Unicast, BGP-LS and FlowSpec.
    const ASSIGNED_SAFIS: &[u8] = &[1, 71, 133];
}

impl Default for CodePoints {
    fn default() -> Self {
        Self {
            isis_port_tlv: 200,
            isis_port_sub_tlv: 200,
            flowspec_schedule: 200,
            flowspec_v2_safi: 241,
            pcep_z_flag_bit: 31,
        }
    }
}

pub(super) fn read(value: Value<'_>) -> Result<CodePoints> {
    let table = value.table(&SECTION)?;
    let default = CodePoints::default();
    let unassigned =
        |key, assigned: &[u8]| {
            table.optional(key, |value| match value.integer(1..=u8::MAX)? {
                code if assigned.contains(&code) => Err(value
                    .error(format!("{code} already has a meaning; use an unassigned number, such as 200"))),
                code => Ok(code),
            })
        };
    Ok(CodePoints {
        isis_port_tlv: unassigned("isis-port-tlv", CodePoints::ASSIGNED_ISIS_TLVS)?
            .unwrap_or(default.isis_port_tlv),
        isis_port_sub_tlv: unassigned("isis-port-sub-tlv", CodePoints::ASSIGNED_ISIS_SUB_TLVS)?
            .unwrap_or(default.isis_port_sub_tlv),
        flowspec_schedule: unassigned("flowspec-schedule", CodePoints::ASSIGNED_FLOWSPEC_COMPONENTS)?
            .unwrap_or(default.flowspec_schedule),
        flowspec_v2_safi: unassigned("flowspec-v2-safi", CodePoints::ASSIGNED_SAFIS)?
            .unwrap_or(default.flowspec_v2_safi),
        pcep_z_flag_bit: table
            .optional("pcep-z-flag-bit", |v| v.integer(0..=31))?
            .unwrap_or(default.pcep_z_flag_bit),
    })
}
