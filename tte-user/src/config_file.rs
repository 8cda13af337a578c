//! Reads the configuration from disk, for `run`, `check` and a reload alike.

use std::cell::LazyCell;
use std::fs::OpenOptions;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use tte_core::config::{Announcing, Config, ConfigError, Igp, Learning, MAX_FILE_BYTES, PceConfig};
use tte_core::control::Settings;

use crate::error::BadInput;
use crate::kernel::KernelState;

/// Where the configuration is unless `--config` says otherwise.
pub const DEFAULT_PATH: &str = "/etc/tte/tte.toml";

/// Reads and validates the file at `path`.
///
/// # Errors
/// The file cannot be read, or has a fault.
pub fn load(path: &Path) -> Result<Config, BadInput> {
    let interfaces = LazyCell::new(interfaces);
    let same = |one: &str, other: &str| interfaces.is_same_interface(one, other);
    let mut config = load_with(path, |bytes, name| Config::parse_on(bytes, name, &same))?;
    if let Some(igp) = &mut config.igp {
        use_own_names(igp, &interfaces);
    }
    Ok(config)
}

/// If they cannot be read, each name stands for itself. Whoever needs the machine reports that fault.
fn interfaces() -> KernelState {
    crate::kernel::read_links().unwrap_or_default()
}

/// The feed finds its interface with `getifaddrs`, which knows no alternative names.
fn use_own_names(igp: &mut Igp, kernel: &KernelState) {
    for name in [&mut igp.interface].into_iter().chain(&mut igp.veth_peer) {
        if let Some(interface) = kernel.interface_named(name) {
            name.clone_from(&interface.name);
        }
    }
}

/// Reads only `[control]`, `seed` and what [`load_learning`] reads of the file at `path`, which then needs no link.
///
/// # Errors
/// As for [`load`].
pub fn load_for_network(path: &Path) -> Result<(Settings, Option<u64>, Learning), BadInput> {
    load_with(path, |bytes, name| {
        for section in Config::local_sections(bytes, name)? {
            tracing::warn!("{name}: [[{section}]] is ignored in the replay of a network");
        }
        let (settings, seed) = Config::parse_control(bytes, name)?;
        Ok((settings, seed, Learning::parse(bytes, name)?))
    })
}

/// Reads only the sections of the file at `path` that bear on a capture of the IGP, if there is a file.
///
/// # Errors
/// As for [`load`].
pub fn load_learning(path: Option<&Path>) -> Result<Learning, BadInput> {
    path.map_or_else(|| Ok(Learning::default()), |path| load_with(path, Learning::parse))
}

/// Reads and validates the file of `tte pce`.
///
/// # Errors
/// As for [`load`].
pub fn load_pce(path: &Path) -> Result<PceConfig, BadInput> {
    let mut config = load_with(path, PceConfig::parse)?;
    if let Some(igp) = &mut config.igp {
        use_own_names(igp, &interfaces());
    }
    Ok(config)
}

/// Reads only the speaker and the rules of the file at `path`.
///
/// # Errors
/// As for [`load`].
pub fn load_announcing(path: &Path) -> Result<Announcing, BadInput> {
    let bytes = read(path).map_err(|error| {
        BadInput::new(format!(
            "{}: cannot read the rules: {error}; name a file that has them",
            path.display()
        ))
    })?;
    Announcing::parse(&bytes, &path.display().to_string()).map_err(BadInput::new)
}

fn load_with<T>(
    path: &Path,
    parse: impl FnOnce(&[u8], &str) -> Result<T, ConfigError>,
) -> Result<T, BadInput> {
    let name = path.display().to_string();
    let bytes = read(path).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::NotFound => "create it, or name another file with --config",
            ErrorKind::PermissionDenied => "run tte as a user who may read it",
            _ => "name a configuration file with --config",
        };
        BadInput::new(format!("{name}: cannot read the configuration: {error}; {remedy}"))
    })?;
    parse(&bytes, &name).map_err(BadInput::new)
}

/// Reads one byte more than the parser accepts, so that an endless file is refused rather than swallowed.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    // A blocking open of a named pipe with no writer would hang a reload for ever.
    let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
