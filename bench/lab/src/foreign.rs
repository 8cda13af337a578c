//! XDP and tc programs that are not tte's.

#![allow(unsafe_code, reason = "aya loads only ELF objects, and these programs are two instructions")]

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::libc;
use nix::net::if_::if_nametoindex;
use serde_json::Value;

use crate::Namespace;

const BPF_PROG_LOAD: libc::c_long = 5;
const BPF_LINK_CREATE: libc::c_long = 28;
const BPF_PROG_TYPE_XDP: u32 = 6;
const BPF_PROG_TYPE_SCHED_CLS: u32 = 3;
const BPF_XDP: u32 = 37;
const BPF_TCX_EGRESS: u32 = 47;
const BPF_F_BEFORE: u32 = 1 << 3;
const TC_ACT_OK: i32 = 0;
const XDP_PASS: i32 = 2;
const MOVE_IMMEDIATE: u8 = 0xb7;
const EXIT: u8 = 0x95;

#[repr(C)]
struct Instruction {
    opcode: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

/// The leading fields of `union bpf_attr` for `BPF_PROG_LOAD`.
#[repr(C)]
struct ProgramLoad {
    program_type: u32,
    instruction_count: u32,
    instructions: u64,
    license: u64,
}

/// The leading fields of `union bpf_attr` for `BPF_LINK_CREATE`.
#[repr(C)]
struct LinkCreate {
    program: RawFd,
    interface: u32,
    attach_type: u32,
    flags: u32,
}

/// A program that passes every packet, attached until this is dropped.
#[derive(Debug)]
pub struct ForeignXdp {
    _link: OwnedFd,
}

impl ForeignXdp {
    pub fn attach(namespace: &Namespace, interface: &str) -> Result<Self> {
        let program = load(BPF_PROG_TYPE_XDP, XDP_PASS)?;
        Ok(Self { _link: link(&program, namespace, interface, BPF_XDP, 0)? })
    }
}

/// A tcx program that accepts every packet and so ends the chain, attached until this is dropped.
#[derive(Debug)]
pub struct ForeignTc {
    _link: OwnedFd,
}

impl ForeignTc {
    /// Attaches the program to an interface's egress, ahead of all others.
    pub fn attach(namespace: &Namespace, interface: &str) -> Result<Self> {
        let program = load(BPF_PROG_TYPE_SCHED_CLS, TC_ACT_OK)?;
        Ok(Self { _link: link(&program, namespace, interface, BPF_TCX_EGRESS, BPF_F_BEFORE)? })
    }
}

fn load(program_type: u32, verdict: i32) -> Result<OwnedFd> {
    let code = [
        Instruction { opcode: MOVE_IMMEDIATE, registers: 0, offset: 0, immediate: verdict },
        Instruction { opcode: EXIT, registers: 0, offset: 0, immediate: 0 },
    ];
    let load = ProgramLoad {
        program_type,
        instruction_count: code.len() as u32,
        instructions: code.as_ptr() as u64,
        license: c"Dual MIT/GPL".as_ptr() as u64,
    };
    // SAFETY: the attributes fit the command, and point to data that outlives the call.
    unsafe { bpf(BPF_PROG_LOAD, &load) }.context("cannot load a program")
}

fn link(
    program: &OwnedFd,
    namespace: &Namespace,
    name: &str,
    attach_type: u32,
    flags: u32,
) -> Result<OwnedFd> {
    let link = namespace.enter(|| {
        let link =
            LinkCreate { program: program.as_raw_fd(), interface: if_nametoindex(name)?, attach_type, flags };
        // SAFETY: the attributes fit the command, and hold no pointer.
        unsafe { bpf(BPF_LINK_CREATE, &link) }
    });
    link.with_context(|| format!("cannot attach a program to {name}"))
}

pub fn xdp_program_id(namespace: &Namespace, interface: &str) -> Result<Option<u64>> {
    let links: Value = serde_json::from_str(&namespace.sh(&format!("ip -json link show dev {interface}"))?)?;
    Ok(links[0]["xdp"]["prog"]["id"].as_u64())
}

/// # Safety
///
/// `command` must return a new descriptor, and `attributes` must be valid for it.
unsafe fn bpf<T>(command: libc::c_long, attributes: &T) -> nix::Result<OwnedFd> {
    // SAFETY: the kernel reads no more than the size given, and the caller vouches for the content.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, attributes as *const T, size_of::<T>()) };
    let descriptor = Errno::result(result)? as RawFd;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor) })
}
