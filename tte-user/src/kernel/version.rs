//! Which Linux this is.

use aya::util::KernelVersion;
use nix::sys::utsname::uname;

pub fn version() -> Option<KernelVersion> {
    parse_release(uname().ok()?.release().to_str()?)
}

/// Whether tc programs can be attached by links, which end with their process.
pub fn has_tcx() -> bool {
    version().is_some_and(|version| version >= KernelVersion::new(6, 6, 0))
}

/// The leading numbers of a release such as `6.1.0-18-amd64`.
fn parse_release(release: &str) -> Option<KernelVersion> {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit());
    let (major, minor) = (numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?);
    Some(KernelVersion::new(major, minor, numbers.next().and_then(|patch| patch.parse().ok()).unwrap_or(0)))
}
