//! Speed, driver name and VLAN offload. `/sys` may show another namespace, but an ioctl follows its socket.

#![allow(unsafe_code, reason = "the ethtool ioctl takes a pointer inside a structure")]

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use rustc_hash::FxHashMap;
use tte_core::units::Rate;

use crate::kernel::Interface;
use crate::kernel::netlink::{text, u16_at, u32_at};

/// The commands used here. Each reads and writes a structure of fixed size that starts with its number.
#[derive(Clone, Copy)]
enum Command {
    /// `ETHTOOL_GSET`: `struct ethtool_cmd`, 44 bytes.
    Settings = 0x01,
    /// `ETHTOOL_GDRVINFO`: `struct ethtool_drvinfo`, 196 bytes.
    DriverInfo = 0x03,
    /// `ETHTOOL_GFLAGS`: `struct ethtool_value`, 8 bytes.
    Flags = 0x25,
}

const LARGEST_ANSWER: usize = 196;
/// Where the driver's name and the flags are: right after the command.
const VALUE_OFFSET: usize = 4;
const SPEED_LOW_OFFSET: usize = 12;
const SPEED_HIGH_OFFSET: usize = 28;
const SPEED_UNKNOWN: [u32; 3] = [0, u16::MAX as u32, u32::MAX];
const ETH_FLAG_RXVLAN: u32 = 1 << 8;

#[derive(Clone)]
struct Answers {
    speed: Option<Rate>,
    driver: Option<String>,
    rx_vlan_offload: bool,
}

/// Asks drivers, and remembers their answers.
pub struct Ethtool {
    socket: UnixDatagram,
    known: FxHashMap<u32, Answers>,
}

impl Ethtool {
    pub fn open() -> io::Result<Self> {
        Ok(Self { socket: UnixDatagram::unbound()?, known: FxHashMap::default() })
    }

    pub fn forget(&mut self) {
        self.known.clear();
    }

    pub fn add_to(&mut self, interface: &mut Interface) {
        let ask = |command| ask(&self.socket, &interface.name, command);
        let answers = self.known.entry(interface.index).or_insert_with(|| Answers {
            speed: ask(Command::Settings).ok().and_then(|settings| speed(&settings)),
            driver: ask(Command::DriverInfo).ok().map(|info| text(&info[VALUE_OFFSET..])),
            // In doubt, tags count as hidden from XDP, which only leaves more to tc.
            rx_vlan_offload: ask(Command::Flags).map_or_else(
                |error| error.raw_os_error() != Some(libc::EOPNOTSUPP),
                |flags| u32_at(&flags, VALUE_OFFSET).is_some_and(|flags| flags & ETH_FLAG_RXVLAN != 0),
            ),
        });
        Answers {
            speed: interface.speed,
            driver: interface.driver,
            rx_vlan_offload: interface.rx_vlan_offload,
        } = answers.clone();
    }
}

fn speed(settings: &[u8]) -> Option<Rate> {
    let (high, low) = (u16_at(settings, SPEED_HIGH_OFFSET)?, u16_at(settings, SPEED_LOW_OFFSET)?);
    let mbps = u32::from(high) << u16::BITS | u32::from(low);
    (!SPEED_UNKNOWN.contains(&mbps)).then(|| Rate::from_mbps(mbps.into()))
}

fn ask(socket: &UnixDatagram, interface: &str, command: Command) -> io::Result<[u8; LARGEST_ANSWER]> {
    let mut answer = [0; LARGEST_ANSWER];
    answer[..VALUE_OFFSET].copy_from_slice(&(command as u32).to_ne_bytes());
    // SAFETY: `ifreq` holds only integers and a raw pointer, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *slot = byte as libc::c_char;
    }
    request.ifr_ifru.ifru_data = answer.as_mut_ptr().cast();
    // SAFETY: `request` and `answer` outlive the call, and `answer` has room for every `Command`'s structure.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    if status == 0 { Ok(answer) } else { Err(io::Error::last_os_error()) }
}
