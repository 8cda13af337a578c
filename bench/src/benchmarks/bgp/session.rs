//! Scripted BGP speakers, and the tables that they send.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use socket2::{Domain, Socket, Type};
use tte_lab::Namespace;

use super::bytes::{self, IPV4_UNICAST, IPV6_UNICAST};

pub const OWN_ASN: u32 = 65001;
pub const DAEMON: (Ipv4Addr, u16) = (Ipv4Addr::new(10, 1, 0, 1), 179);
pub const UPDATE: u8 = 2;

/// The subnet and the host of each provider's next hops.
pub const PROVIDERS: [(u8, u8); 3] = [(2, 2), (3, 9), (3, 10)];

/// So many prefixes share their attributes. A table of the Internet has about 140,000 different AS paths.
const PREFIXES_OF_PATH: usize = 7;

/// Connects to the router's daemon from an address of its loopback.
pub fn connect(router: &Namespace, from: Ipv4Addr) -> Result<TcpStream> {
    let socket = router.enter(|| Socket::new(Domain::IPV4, Type::STREAM, None))?;
    socket.bind(&SocketAddr::from((from, 0)).into())?;
    socket.connect(&SocketAddr::from(DAEMON).into())?;
    Ok(socket.into())
}

/// Opens a session that needs no keepalives.
pub fn open(stream: &mut TcpStream, asn: u32, id: Ipv4Addr, capabilities: &str) -> Result<()> {
    stream.set_nodelay(true)?;
    let open = bytes::open_with(asn, 0, id, &[IPV4_UNICAST, IPV6_UNICAST], capabilities);
    stream.write_all(&[open, bytes::keepalive()].concat())?;
    ensure!([receive(stream)?.0, receive(stream)?.0] == [1, 4], "the session was refused");
    Ok(())
}

/// The type and the length of the body of the next message.
pub fn receive(stream: &mut impl Read) -> Result<(u8, usize)> {
    let (mut header, mut body) = ([0; 19], [0; 4096]);
    stream.read_exact(&mut header)?;
    let length = usize::from(u16::from_be_bytes([header[16], header[17]])) - header.len();
    stream.read_exact(&mut body[..length])?;
    Ok((header[18], length))
}

pub fn asn_of(provider: usize) -> u32 {
    64_501 + provider as u32
}

/// A provider's announcement of prefixes of one family. With ADD-PATH, its number identifies the paths.
pub fn announcement(provider: usize, prefixes: &[IpNet], beyond: &[u32], add_path: bool) -> Vec<u8> {
    let (subnet, host) = PROVIDERS[provider];
    let (family, next_hop) = match prefixes[0] {
        IpNet::V4(_) => (IPV4_UNICAST, format!("10.{subnet}.0.{host}")),
        IpNet::V6(_) => (IPV6_UNICAST, format!("fd00:{subnet}::{host}")),
    };
    let next_hop: IpAddr = next_hop.parse().expect("it is an address");
    let nlri: Vec<u8> =
        prefixes.iter().flat_map(|&it| bytes::nlri(it, add_path.then_some(provider as u32))).collect();
    bytes::unicast(family, next_hop, &[&[asn_of(provider)], beyond].concat(), &nlri, &[])
}

/// A provider's whole table, with AS paths of 3 to 6 numbers.
pub fn full_table(provider: usize, prefixes: &[IpNet], add_path: bool) -> Vec<u8> {
    let mut random = StdRng::seed_from_u64(provider as u64);
    let families = prefixes.chunk_by(|a, b| a.addr().is_ipv4() == b.addr().is_ipv4());
    let update = |prefixes: &[IpNet]| {
        let beyond: Vec<u32> =
            (0..random.random_range(2..=5)).map(|_| random.random_range(1..60_000)).collect();
        announcement(provider, prefixes, &beyond, add_path)
    };
    families.flat_map(|family| family.chunks(PREFIXES_OF_PATH)).flat_map(update).collect()
}
