//! Speed, driver name and offloads. `/sys` may show another namespace, but an ioctl follows its socket.

#![allow(unsafe_code, reason = "the ethtool ioctl takes a pointer inside a structure")]

use std::ffi::CString;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use rustc_hash::FxHashMap;
use tte_core::units::Rate;
use tte_engine::system::Interface;

use crate::kernel::current_name;
use crate::kernel::netlink::{text, u16_at, u32_at};

/// The commands used here. Each reads and writes a structure that starts with its number.
#[derive(Clone, Copy)]
enum Command {
    /// `ETHTOOL_GSET`: `struct ethtool_cmd`, 44 bytes.
    Settings = 0x01,
    /// `ETHTOOL_GDRVINFO`: `struct ethtool_drvinfo`, 196 bytes.
    DriverInfo = 0x03,
    /// `ETHTOOL_GSTRINGS` for the features: `struct ethtool_gstrings`, and a name for each.
    FeatureNames = 0x1b,
    /// `ETHTOOL_GFEATURES`: `struct ethtool_gfeatures`, and a block for each 32 features.
    Features = 0x3a,
}

/// `netdev_features_t` has 64 bits. The rest is a margin for later kernels.
const MAX_FEATURES: usize = 256;
const FEATURE_BLOCKS: usize = MAX_FEATURES / 32;
const ETH_SS_FEATURES: u32 = 4;
const NAMES_OFFSET: usize = 12;
const NAME_LEN: usize = 32;
/// Where `active` is in the first `struct ethtool_get_features_block`.
const ACTIVE_OFFSET: usize = 16;
const BLOCK_LEN: usize = 16;
const LARGEST_ANSWER: usize = NAMES_OFFSET + MAX_FEATURES * NAME_LEN;
/// Where the driver's name and a command's argument are: right after the command.
const VALUE_OFFSET: usize = 4;
const SPEED_LOW_OFFSET: usize = 12;
const SPEED_HIGH_OFFSET: usize = 28;
const SPEED_UNKNOWN: [u32; 3] = [0, u16::MAX as u32, u32::MAX];

#[derive(Clone)]
struct Answers {
    speed: Option<Rate>,
    driver: Option<String>,
    rx_vlan_offload: bool,
    rx_stag_offload: bool,
    parses_checksums: bool,
}

/// Asks drivers, and remembers their answers.
pub struct Ethtool {
    socket: UnixDatagram,
    known: FxHashMap<u32, Answers>,
    /// The bit of each feature, which differs between kernels.
    bits: FxHashMap<String, usize>,
}

impl Ethtool {
    pub fn open() -> io::Result<Self> {
        Ok(Self { socket: UnixDatagram::unbound()?, known: FxHashMap::default(), bits: FxHashMap::default() })
    }

    pub fn forget_one(&mut self, index: u32) {
        self.known.remove(&index);
    }

    pub fn forget(&mut self) {
        self.known.clear();
    }

    pub fn add_to(&mut self, interface: &mut Interface) {
        let answers = self.known.get(&interface.index).cloned().unwrap_or_else(|| self.read(interface));
        self.known.entry(interface.index).or_insert_with(|| answers.clone());
        Answers {
            speed: interface.speed,
            driver: interface.driver,
            rx_vlan_offload: interface.rx_vlan_offload,
            rx_stag_offload: interface.rx_stag_offload,
            parses_checksums: interface.parses_checksums,
        } = answers;
    }

    fn read(&mut self, interface: &Interface) -> Answers {
        let name = exact_name(interface);
        let ask = |command| ask(&self.socket, &name, command).ok();
        if self.bits.is_empty() {
            let names = ask(Command::FeatureNames).unwrap_or_default();
            let names = names.get(NAMES_OFFSET..).unwrap_or_default().chunks(NAME_LEN);
            self.bits = names.map(text).zip(0..).collect();
        }
        let features = ask(Command::Features);
        let is_on = |feature: &str| {
            let bit = self.bits.get(feature)?;
            Some(u32_at(features.as_ref()?, ACTIVE_OFFSET + bit / 32 * BLOCK_LEN)? >> (bit % 32) & 1 != 0)
        };
        // In doubt an offload counts as on, which only leaves more to the kernel.
        let may_be_on = |feature: &str| is_on(feature) != Some(false);
        Answers {
            speed: ask(Command::Settings).and_then(|settings| speed(&settings)),
            driver: ask(Command::DriverInfo).map(|info| text(&info[VALUE_OFFSET..])),
            rx_vlan_offload: may_be_on("rx-vlan-hw-parse"),
            rx_stag_offload: may_be_on("rx-vlan-stag-hw-parse"),
            parses_checksums: (may_be_on("tx-checksum-ipv4") || may_be_on("tx-checksum-ipv6"))
                && is_on("tx-checksum-ip-generic") != Some(true),
        }
    }
}

/// [`Interface::name`] has a replacement for each byte that is not printable text.
fn exact_name(interface: &Interface) -> Vec<u8> {
    let is_changed = interface.name.contains(char::REPLACEMENT_CHARACTER);
    let exact = is_changed.then(|| current_name(interface.index).ok()).flatten();
    exact.map_or_else(|| interface.name.clone().into_bytes(), CString::into_bytes)
}

fn speed(settings: &[u8]) -> Option<Rate> {
    let (high, low) = (u16_at(settings, SPEED_HIGH_OFFSET)?, u16_at(settings, SPEED_LOW_OFFSET)?);
    let mbps = u32::from(high) << u16::BITS | u32::from(low);
    (!SPEED_UNKNOWN.contains(&mbps)).then(|| Rate::from_mbps(mbps.into()))
}

fn ask(socket: &UnixDatagram, interface: &[u8], command: Command) -> io::Result<Vec<u8>> {
    let argument = match command {
        Command::Settings | Command::DriverInfo => 0,
        Command::FeatureNames => ETH_SS_FEATURES,
        Command::Features => FEATURE_BLOCKS as u32,
    };
    let mut answer = vec![0; LARGEST_ANSWER];
    answer[..2 * VALUE_OFFSET].copy_from_slice(bytemuck::bytes_of(&[command as u32, argument]));
    // SAFETY: `ifreq` holds only integers and a raw pointer, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, &byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface) {
        *slot = byte as libc::c_char;
    }
    request.ifr_ifru.ifru_data = answer.as_mut_ptr().cast();
    // SAFETY: `request` and `answer` outlive the call, and `answer` has room for every `Command`'s structure.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    if status == 0 { Ok(answer) } else { Err(io::Error::last_os_error()) }
}
