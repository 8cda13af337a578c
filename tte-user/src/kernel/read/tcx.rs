//! Others' tcx programs, which netlink does not show.
//!
//! Listing their ids takes CAP_NET_ADMIN, but learning a name takes CAP_SYS_ADMIN, which the service does without.
//! So this process knows its own programs by their ids.

#![allow(unsafe_code, reason = "aya has no query that returns only ids")]

use std::collections::BTreeSet;
use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

use aya::programs::{SchedClassifier, TcAttachType};
use tte_engine::system::Interface;

use crate::error::is_shortage;
use crate::kernel::netlink::text;

pub const OWN_PROGRAM_PREFIX: &str = "tte_";
const BPF_PROG_QUERY: libc::c_int = 16;
const BPF_TCX_INGRESS: u32 = 46;
const BPF_TCX_EGRESS: u32 = 47;
/// `BPF_MPROG_MAX`.
const MAX_PROGRAMS: usize = 64;

/// The member `query` of `union bpf_attr`.
#[repr(C)]
#[derive(Default)]
struct Query {
    ifindex: u32,
    attach_type: u32,
    flags: [u32; 2],
    ids: u64,
    count: u32,
    /// The kernel writes its revision at the end of this.
    rest: [u32; 9],
}

fn own_programs() -> MutexGuard<'static, BTreeSet<u32>> {
    static IDS: Mutex<BTreeSet<u32>> = Mutex::new(BTreeSet::new());
    IDS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Notes that this process has loaded the program `id`, before it is attached.
pub fn claim_program(id: u32) {
    own_programs().insert(id);
}

pub fn add_programs(interface: &mut Interface) -> io::Result<()> {
    let ingress = foreign_programs(interface, TcAttachType::Ingress)?;
    let egress = foreign_programs(interface, TcAttachType::Egress)?;
    interface.is_overtaken |= !egress.is_empty() && is_overtaken(interface.index)?;
    interface.ingress_filters.extend(ingress);
    interface.egress_filters.extend(egress);
    Ok(())
}

/// Whether another's program runs before tte's on the egress.
pub fn is_overtaken(ifindex: u32) -> io::Result<bool> {
    let ids = attached(ifindex, TcAttachType::Egress)?;
    Ok(ids.iter().position(|id| own_programs().contains(id)).is_some_and(|own| own > 0))
}

fn foreign_programs(interface: &Interface, direction: TcAttachType) -> io::Result<Vec<String>> {
    let mut ids = attached(interface.index, direction)?;
    ids.retain(|id| !own_programs().contains(id));
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    Ok(match SchedClassifier::query_tcx(&interface.name, direction) {
        Ok((_, programs)) => {
            let names = programs.iter().map(|program| text(program.name()));
            names.filter(|name| !name.starts_with(OWN_PROGRAM_PREFIX)).collect()
        }
        Err(_) => ids.iter().map(|id| format!("eBPF program {id}")).collect(),
    })
}

fn attached(ifindex: u32, direction: TcAttachType) -> io::Result<Vec<u32>> {
    let mut ids = [0u32; MAX_PROGRAMS];
    let mut query = Query {
        ifindex,
        attach_type: if direction == TcAttachType::Ingress { BPF_TCX_INGRESS } else { BPF_TCX_EGRESS },
        ids: ids.as_mut_ptr() as u64,
        count: MAX_PROGRAMS as u32,
        ..Query::default()
    };
    // SAFETY: the kernel writes within `query`, and at most `count` ids to `ids`. Both outlive the call.
    let status = unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, &raw mut query, size_of::<Query>()) };
    match (status, io::Error::last_os_error()) {
        (0, _) => Ok(ids.into_iter().take(query.count as usize).collect()),
        (_, error) if error.kind() == io::ErrorKind::PermissionDenied || is_shortage(&error) => Err(error),
        // The kernel is older than tcx, or the interface has just gone.
        _ => Ok(Vec::new()),
    }
}
