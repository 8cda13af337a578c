//! The sub-TLVs of AUTO-BANDWIDTH-ATTRIBUTES (RFC 8733 section 5.2).

use tte_core::auto_bandwidth::{Attribute, Changes, Setting};

use super::frame::{read_rate, tlv, tlvs};
use crate::wire::{Reader, Truncated, Writer};

const PERCENT_MASK: u32 = 0x7f;
const COUNT_MASK: u32 = 0x1f;
/// Beside a count, the percentage is in the top seven bits.
const COUNTED_PERCENT_SHIFT: u32 = 25;

/// Only the first of each type counts. One that is unknown or invalid is ignored.
pub fn read(mut value: Reader<'_>) -> Result<Changes, Truncated> {
    let all = tlvs(&mut value)?;
    let first = |attribute: Attribute| {
        let (_, value) = all.iter().find(|(kind, _)| *kind == attribute as u16)?;
        Some((attribute, read_setting(attribute, value.clone())?))
    };
    Ok(Attribute::ALL.iter().copied().filter_map(first).collect())
}

fn has_two_words(attribute: Attribute) -> bool {
    attribute.is_relative() || attribute.is_counted()
}

fn percent_shift(attribute: Attribute) -> u32 {
    if attribute.is_counted() { COUNTED_PERCENT_SHIFT } else { 0 }
}

fn read_setting(attribute: Attribute, mut value: Reader<'_>) -> Option<Setting> {
    if value.len() != if has_two_words(attribute) { 8 } else { 4 } {
        return None;
    }
    // The update draft has this checked before the fields, in which zero is invalid.
    if value.clone().rest().iter().all(|&byte| byte == 0) {
        return Some(Setting::ZEROS);
    }
    let mut setting = Setting::ZEROS;
    let word = if has_two_words(attribute) { value.u32().ok()? } else { 0 };
    if attribute.is_relative() {
        setting.percent = (word >> percent_shift(attribute) & PERCENT_MASK) as u8;
    }
    if attribute.is_counted() {
        setting.count = (word & COUNT_MASK) as u8;
    }
    if attribute.is_interval() {
        setting.seconds = value.u32().ok()?;
    } else {
        setting.rate = read_rate(&mut value).ok()??;
    }
    Some(setting).filter(|&setting| setting != Setting::ZEROS && attribute.allows(setting))
}

pub fn write(writer: &mut Writer, changes: &Changes) {
    for (&attribute, setting) in changes {
        tlv(writer, attribute as u16, |value| {
            if has_two_words(attribute) {
                value.u32(u32::from(setting.percent) << percent_shift(attribute) | u32::from(setting.count));
            }
            if attribute.is_interval() {
                value.u32(setting.seconds);
            } else {
                value.bandwidth(setting.rate);
            }
        });
    }
}
