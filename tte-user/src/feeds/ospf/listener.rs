//! A socket that gets a copy of each OSPF packet that the routing daemon gets. It sends nothing and joins no group.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};
use tte_core::ospf::Version;
use tte_proto::ospf::{Header, PROTOCOL, headers};

/// Room for what is flooded while a large database is read.
const QUEUE_BYTES: usize = 8 << 20;
/// No more packets than this are read before the daemon is asked again.
const BATCH: usize = 4096;

pub(super) struct Listener {
    version: Version,
    socket: Socket,
    buffer: Vec<u8>,
    /// How many packets the kernel has said it dropped.
    dropped: u32,
}

#[derive(Default)]
pub(super) struct Heard {
    pub headers: Vec<Header>,
    /// Whether packets were lost.
    pub has_gap: bool,
}

impl Listener {
    pub fn open(version: Version) -> io::Result<Self> {
        let domain = if version == Version::V2 { Domain::IPV4 } else { Domain::IPV6 };
        let socket = Socket::new(domain, Type::RAW, Some(i32::from(PROTOCOL).into()))?;
        setsockopt(&socket, sockopt::RcvBufForce, &QUEUE_BYTES)?;
        setsockopt(&socket, sockopt::RxqOvfl, &1)?;
        Ok(Self { version, socket, buffer: vec![0; u16::MAX.into()], dropped: 0 })
    }

    /// What has come, or comes within `wait`.
    pub fn receive(&mut self, wait: Duration) -> io::Result<Heard> {
        let timeout = PollTimeout::try_from(wait.as_micros().div_ceil(1000)).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)], timeout) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let (mut heard, mut control) = (Heard::default(), nix::cmsg_space!(u32));
        for _ in 0..BATCH {
            let mut parts = [IoSliceMut::new(&mut self.buffer)];
            let message = match recvmsg::<()>(
                self.socket.as_raw_fd(),
                &mut parts,
                Some(&mut control),
                MsgFlags::MSG_DONTWAIT,
            ) {
                Err(Errno::EAGAIN) => break,
                message => message?,
            };
            for note in message.cmsgs()? {
                if let ControlMessageOwned::RxqOvfl(dropped) = note {
                    heard.has_gap |= std::mem::replace(&mut self.dropped, dropped) != dropped;
                }
            }
            let length = message.bytes;
            // Only IPv4 hands over its own header, whose length is in its first octet.
            let start = if self.version == Version::V2 { 4 * usize::from(self.buffer[0] & 0xf) } else { 0 };
            heard.headers.extend(headers(self.version, self.buffer.get(start..length).unwrap_or_default()));
        }
        Ok(heard)
    }
}
