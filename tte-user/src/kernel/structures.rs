//! Where this kernel keeps the few fields that the programs read from its own structures.

use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;
use std::{fs, io};

use tte_ebpf::Offsets;

use super::btf::Btf;

const KERNEL: &str = "/sys/kernel/btf/vmlinux";
const VETH: &str = "/sys/kernel/btf/veth";

/// They are read once, so that the mirror and the programs agree on them.
///
/// # Errors
/// The kernel has no BTF, or other structures than any that tte knows.
pub fn offsets() -> io::Result<Offsets> {
    static KNOWN: OnceLock<Offsets> = OnceLock::new();
    if let Some(known) = KNOWN.get() {
        return Ok(*known);
    }
    let kernel = fs::read(KERNEL).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => io::Error::other(format!("there is no {KERNEL}")),
        _ => error,
    })?;
    let found = find(&kernel, fs::read(VETH).ok().as_deref());
    let found = found.ok_or_else(|| io::Error::other(format!("{KERNEL} does not describe a device")))?;
    Ok(*KNOWN.get_or_init(|| found))
}

fn find(kernel: &[u8], veth: Option<&[u8]>) -> Option<Offsets> {
    let kernel = Btf::parse(kernel, None)?;
    let module = veth.and_then(|bytes| Btf::parse(bytes, Some(&kernel)));
    let veth = module.as_ref().unwrap_or(&kernel).offset("veth_xdp_buff", "skb");
    let tags = || {
        let (list, cast) = (kernel.structure_id("sk_buff_list")?, kernel.function_id("bpf_rdonly_cast")?);
        Some([veth?, kernel.offset("sk_buff", "vlan_all")?, list, cast])
    };
    let [veth_skb, skb_vlan, skb_list_type, cast_function] = tags().unwrap_or_default();
    let skb = |member| kernel.offset("sk_buff", member);
    let (skb_socket, socket_interface) =
        skb("sk").zip(kernel.offset("inet_sock", "uc_index")).unwrap_or_default();
    let ipv6 = || {
        let sticky =
            kernel.offset("ipv6_pinfo", "sticky_pktinfo")? + kernel.offset("in6_pktinfo", "ipi6_ifindex")?;
        Some((kernel.offset("inet_sock", "pinet6")?, [kernel.offset("ipv6_pinfo", "ucast_oif")?, sticky]))
    };
    let (socket_ipv6, ipv6_interfaces) = ipv6().unwrap_or_default();
    let tunnel = || {
        Some((kernel.bit("sk_buff", "encapsulation")?, [skb("mac_header")?, skb("inner_network_header")?]))
    };
    let (skb_encapsulation_bit, skb_headers) = tunnel().unwrap_or_default();
    Some(Offsets {
        device_index: kernel.offset("net_device", "ifindex")?,
        device_namespace: kernel.offset("net_device", "nd_net")?,
        namespace_inode: kernel.offset("net", "ns")? + kernel.offset("ns_common", "inum")?,
        veth_skb,
        skb_vlan,
        skb_list_type,
        cast_function,
        skb_device: skb("dev")?,
        skb_socket,
        socket_interface,
        socket_ipv6,
        ipv6_interfaces,
        skb_encapsulation_bit,
        skb_headers,
    })
}

/// The number by which the kernel knows the calling thread's network namespace.
///
/// # Errors
/// `/proc` is not mounted.
pub fn namespace_inode() -> io::Result<u32> {
    Ok(fs::metadata("/proc/thread-self/ns/net")?.ino() as u32)
}
