//! Just enough of an OSPF router to become adjacent to ospfd on a point-to-point link, and to flood to it.

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use socket2::{Domain, Socket, Type};
use tte_lab::Namespace;
use tte_proto::ospf::PROTOCOL;

use super::lsa::{HEADER_BYTES, OPTIONS};

const ALL_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 5);
const HELLO: u8 = 1;
const DESCRIPTION: u8 = 2;
const UPDATE: u8 = 4;
const ACKNOWLEDGMENT: u8 = 5;
/// The bits of a Database Description.
const INITIAL: u8 = 4;
const MORE: u8 = 2;
const MASTER: u8 = 1;
const DEAD_SECONDS: u8 = 20;
const MAX_BODY_BYTES: usize = 1400;

/// Its router ID must be above ospfd's, since it only plays the master.
pub struct Neighbour {
    id: Ipv4Addr,
    socket: Socket,
}

impl Neighbour {
    /// Speaks from `address` to the router `peer`, until the result is dropped.
    pub fn start(
        namespace: &Namespace,
        id: Ipv4Addr,
        address: Ipv4Addr,
        peer: Ipv4Addr,
    ) -> Result<Arc<Self>> {
        let socket =
            namespace.enter(|| Socket::new(Domain::IPV4, Type::RAW, Some(i32::from(PROTOCOL).into())))?;
        socket.join_multicast_v4(&ALL_ROUTERS, &address)?;
        socket.set_multicast_if_v4(&address)?;
        socket.set_multicast_loop_v4(false)?;
        socket.set_read_timeout(Some(Duration::from_millis(500)))?;
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(16 << 20))?;
        let neighbour = Arc::new(Self { id, socket });
        let own = Arc::downgrade(&neighbour);
        thread::spawn(move || converse(&own, peer));
        Ok(neighbour)
    }

    pub fn flood(&self, lsas: &[Vec<u8>]) -> Result<()> {
        let longest = lsas.iter().map(Vec::len).max().unwrap_or(1);
        lsas.chunks(MAX_BODY_BYTES / longest).try_for_each(|some| {
            self.send(UPDATE, &[(some.len() as u32).to_be_bytes().into(), some.concat()].concat())
        })
    }

    fn send(&self, kind: u8, body: &[u8]) -> Result<()> {
        let length = (24 + body.len() as u16).to_be_bytes();
        let mut packet = [&[2, kind][..], &length, &self.id.octets(), &[0; 16], body].concat();
        let sum: u32 = packet.chunks(2).map(|pair| u32::from(u16::from_be_bytes([pair[0], pair[1]]))).sum();
        let folded = (sum & 0xffff) + (sum >> 16);
        packet[12..14].copy_from_slice(&(!((folded + (folded >> 16)) as u16)).to_be_bytes());
        self.socket.send_to(&packet, &SocketAddrV4::new(ALL_ROUTERS, 0).into())?;
        Ok(())
    }

    fn describe(&self, bits: u8, sequence: u32) -> Result<()> {
        self.send(DESCRIPTION, &[[0, 0, OPTIONS, bits], sequence.to_be_bytes()].concat())
    }

    fn acknowledge(&self, mut lsas: &[u8]) -> Result<()> {
        let mut headers = Vec::new();
        while let Some(header) = lsas.get(..HEADER_BYTES) {
            headers.extend(header);
            lsas = &lsas[usize::from(u16::from_be_bytes([header[18], header[19]]))..];
        }
        self.send(ACKNOWLEDGMENT, &headers)
    }
}

fn converse(neighbour: &Weak<Neighbour>, peer: Ipv4Addr) -> Result<()> {
    let (mut buffer, mut next_hello) = (vec![0; 1 << 16], Instant::now());
    while let Some(own) = neighbour.upgrade() {
        if next_hello <= Instant::now() {
            next_hello += Duration::from_secs(1);
            own.send(
                HELLO,
                &[[0; 4], [0, 1, OPTIONS, 1], [0, 0, 0, DEAD_SECONDS], [0; 4], [0; 4], peer.octets()]
                    .concat(),
            )?;
        }
        let Ok(length) = (&own.socket).read(&mut buffer) else { continue };
        match (buffer[21], &buffer[44..length]) {
            (DESCRIPTION, &[_, _, _, bits, ..]) if bits & INITIAL != 0 => {
                own.describe(INITIAL | MORE | MASTER, 1)?
            }
            (DESCRIPTION, &[_, _, _, bits, a, b, c, d, ..]) => {
                let sequence = u32::from_be_bytes([a, b, c, d]);
                if sequence == 1 || bits & MORE != 0 {
                    own.describe(MASTER, sequence + 1)?;
                }
            }
            (UPDATE, [_, _, _, _, lsas @ ..]) => own.acknowledge(lsas)?,
            _ => {}
        }
    }
    Ok(())
}
