//! Virtual cables between namespaces.

use std::fmt;
use std::str::FromStr;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Result, anyhow};

use crate::Namespace;

/// Joins two namespaces, or one to itself, with a veth pair, and brings both ends up.
pub fn veth(near: &Namespace, near_name: &str, far: &Namespace, far_name: &str) -> Result<()> {
    // The kernel delays carrier changes by up to a second where both ends have the same index. The
    // gaps leave room for the indexes that it gives to other interfaces.
    const GAP: u32 = 64;
    static NEXT_INDEX: AtomicU32 = AtomicU32::new(GAP);
    let near_index = NEXT_INDEX.fetch_add(2 * GAP, Ordering::Relaxed);
    let far_index = near_index + GAP;
    near.ip(&format!(
        "link add {near_name} index {near_index} type veth peer name {far_name} index {far_index} netns {}
         link set {near_name} up",
        far.path().display()
    ))?;
    far.ip(&format!("link set {far_name} up"))?;
    Ok(())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub fn of(namespace: &Namespace, interface: &str) -> Result<Self> {
        namespace.sh(&format!("cat /sys/class/net/{interface}/address"))?.trim().parse()
    }
}

impl FromStr for Mac {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let octets: Option<Vec<u8>> = text.split(':').map(|hex| u8::from_str_radix(hex, 16).ok()).collect();
        let octets = octets.and_then(|octets| octets.try_into().ok());
        octets.map(Self).ok_or_else(|| anyhow!("{text:?} is not an Ethernet address"))
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|octet| format!("{octet:02x}")).join(":"))
    }
}
