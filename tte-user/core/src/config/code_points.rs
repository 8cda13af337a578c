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
    /// The types that are assigned to sub-TLVs of a link.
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
    let (table, mut points) = (value.table(&SECTION)?, CodePoints::default());
    for (key, point, assigned) in [
        ("isis-port-tlv", &mut points.isis_port_tlv, CodePoints::ASSIGNED_ISIS_TLVS),
        ("isis-port-sub-tlv", &mut points.isis_port_sub_tlv, CodePoints::ASSIGNED_ISIS_SUB_TLVS),
        ("flowspec-schedule", &mut points.flowspec_schedule, CodePoints::ASSIGNED_FLOWSPEC_COMPONENTS),
        ("flowspec-v2-safi", &mut points.flowspec_v2_safi, CodePoints::ASSIGNED_SAFIS),
    ] {
        let Some(value) = table.get(key) else { continue };
        *point = value.integer(1..=u8::MAX)?;
        if assigned.contains(point) {
            return Err(
                value.error(format!("{point} already has a meaning; use an unassigned number, such as 200"))
            );
        }
    }
    points.pcep_z_flag_bit =
        table.read_or("pcep-z-flag-bit", points.pcep_z_flag_bit, |v| v.integer(0..=31))?;
    Ok(points)
}
