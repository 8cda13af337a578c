//! The Scheduling Time component and sub-TLV (draft-zzd-idr-flowspec-scheduling-00 sections 3 to 5).

use tte_core::rules::{End, Recurrence, Schedule, UnixTime};

use crate::bgp::Fault;
use crate::wire::{Reader, Writer};

/// As many schedules of 28 octets as a length of one octet allows.
pub(super) const MAX_IN_COMPONENT: usize = 9;

/// The P flag: the slot has an end time, not a duration.
const END_TIME: u8 = 2;
/// The S flag: frequency and count follow.
const RECURS: u8 = 1;

/// Reads what follows the type, which is `code`. There is at least one schedule, since a rule with none would
/// always act.
pub(super) fn read(all: &mut Reader<'_>, v2: bool, code: u8) -> Result<Vec<Schedule>, Fault> {
    let mut read = || {
        let mut value = all.sized8()?;
        // The first octet is reserved.
        let number = if v2 { Some(usize::from(value.u16()? as u8)) } else { None };
        let schedules = value.repeat(read_one)?;
        let is_whole = !schedules.is_empty() && number.is_none_or(|number| number == schedules.len());
        if is_whole { Ok(schedules) } else { Err(Fault::Length) }
    };
    read().map_err(|fault| if fault == Fault::Length { Fault::Component(code) } else { fault })
}

fn read_one(value: &mut Reader<'_>) -> Result<Schedule, Fault> {
    let [id, priority, _reserved, flags]: [u8; 4] = value.array()?;
    let (start, end) = (UnixTime(value.u64()?), value.u64()?);
    let end = if flags & END_TIME == 0 { End::After(end) } else { End::At(UnixTime(end)) };
    let recurrence = match flags & RECURS {
        0 => None,
        _ => Some(Recurrence { frequency: value.u32()?, count: value.u32()? }),
    };
    Ok(Schedule::new(id, priority, start, end, recurrence)?)
}

pub(super) fn write(schedules: &[Schedule], v2: bool, out: &mut Writer) {
    out.sized8(|value| {
        if v2 {
            value.u8(0).count8(schedules.len());
        }
        schedules.iter().for_each(|schedule| write_one(schedule, value));
    });
}

fn write_one(schedule: &Schedule, out: &mut Writer) {
    let (flags, end) = match schedule.end() {
        End::After(seconds) => (0, seconds),
        End::At(end) => (END_TIME, end.0),
    };
    let flags = flags | schedule.recurrence().map_or(0, |_| RECURS);
    out.bytes(&[schedule.id(), schedule.priority(), 0, flags]).u64(schedule.start().0).u64(end);
    if let Some(Recurrence { frequency, count }) = schedule.recurrence() {
        out.u32(frequency).u32(count);
    }
}
