//! The file in which orders outlast the daemon.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use jiff::Timestamp;
use nix::unistd::geteuid;
use serde::{Deserialize, Serialize};
use tte_core::config::{DEFAULT_SOCKET, DEFAULT_STATE_DIRECTORY};
use tte_core::text;
use tte_engine::orders::Orders;

const NAME: &str = "orders.json";
/// The newest format that this program reads, and the one that it writes.
const VERSION: u32 = 1;
const MAX_BYTES: u64 = 1 << 20;
/// Whatever the umask is, only the owner may change the orders.
const MODE: u32 = 0o644;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    orders: T,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OrdersFile(PathBuf);

impl OrdersFile {
    /// The file of the daemon that has this `state-directory` and listens at `socket`.
    pub fn new(state_directory: Option<&Path>, socket: &Path) -> Self {
        let default = Path::new(DEFAULT_SOCKET);
        Self(match state_directory {
            Some(directory) => directory.join(NAME),
            None if socket == default => Path::new(DEFAULT_STATE_DIRECTORY).join(NAME),
            None if socket.file_name() == default.file_name() => socket.with_file_name(NAME),
            // The sockets of several daemons may share a directory.
            None => socket.with_added_extension(NAME),
        })
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The orders in the file, or none if there is no file.
    ///
    /// # Errors
    /// A warning for the operator. The file has then been moved out of the way of the next order, if possible.
    pub fn load(&self) -> Result<Orders, String> {
        self.read().map_err(|cause| {
            let aside = self.0.with_added_extension(format!("unread-{}", Timestamp::now().as_millisecond()));
            let fate = match fs::rename(&self.0, &aside) {
                Ok(()) => format!("it is kept as {}", aside.display()),
                Err(error) => format!("it cannot be moved aside: {error}"),
            };
            format!(
                "{}: cannot read the saved orders: {cause}; {fate}. No link is paused or drained, so give any \
                 such order again, or tte resume",
                self.0.display()
            )
        })
    }

    fn read(&self) -> Result<Orders> {
        // A named pipe must not hang the start.
        let file = match File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&self.0) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                return Ok(Orders::default());
            }
            other => other?,
        };
        // Anyone may create files beside a socket in /tmp.
        let trusted = [0, geteuid().as_raw(), self.directory().metadata()?.uid()];
        ensure!(trusted.contains(&file.metadata()?.uid()), "the file belongs to another user");
        let mut bytes = Vec::new();
        file.take(MAX_BYTES).read_to_end(&mut bytes)?;
        decode(&bytes)
    }

    /// Replaces the file, so that a crash or a power cut leaves either the old orders or the new.
    pub fn save(&self, orders: &Orders) -> io::Result<()> {
        let (directory, draft) = (self.directory(), self.0.with_added_extension("new"));
        if !directory.exists() {
            fs::create_dir_all(directory)?;
            File::open(directory.join(".."))?.sync_all()?;
        }
        // A crash may have left a draft. If that cannot be removed, creating the new one tells why.
        let _ = fs::remove_file(&draft);
        let mut file = File::options().write(true).create_new(true).mode(MODE).open(&draft)?;
        file.write_all(&encode(orders)?)?;
        file.sync_all()?;
        fs::rename(&draft, &self.0)?;
        File::open(directory)?.sync_all()
    }

    fn directory(&self) -> &Path {
        self.0.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
    }
}

fn encode(orders: &Orders) -> serde_json::Result<Vec<u8>> {
    Ok((serde_json::to_string_pretty(&Versioned { version: VERSION, orders })? + "\n").into())
}

/// The version comes first, since it explains any other mismatch.
fn decode(bytes: &[u8]) -> Result<Orders> {
    let text = text::decode(bytes).map_err(damaged)?;
    let Versioned::<()> { version, .. } = serde_json::from_str(&text).map_err(damaged)?;
    ensure!(version == VERSION, "the file has version {version}, and this tte reads version {VERSION}");
    Ok(serde_json::from_str::<Versioned<Orders>>(&text).map_err(damaged)?.orders)
}

fn damaged(error: impl fmt::Display) -> anyhow::Error {
    anyhow!("the file is damaged ({error})")
}

#[cfg(test)]
mod tests {
    use tte_core::control::LinkMode::{Draining, Paused, Running};

    use super::*;

    const VERSION_1: &str = include_str!("version-1.json");

    #[test]
    fn version_1_is_read_and_written() {
        let given = decode(VERSION_1.as_bytes()).unwrap();
        let orders = [(None, Paused), (Some("eth1"), Draining), (Some("eth2"), Running)];
        assert_eq!(given.iter().collect::<Vec<_>>(), orders);
        assert_eq!(encode(&given).unwrap(), VERSION_1.as_bytes());
    }

    #[test]
    fn a_file_that_an_editor_saved_with_a_byte_order_mark_keeps_its_orders() {
        let marked = format!("\u{feff}{}", VERSION_1.replace('\n', "\r\n"));
        for bytes in [marked.encode_utf16().flat_map(u16::to_le_bytes).collect(), marked.into_bytes()] {
            assert_eq!(decode(&bytes).unwrap(), decode(VERSION_1.as_bytes()).unwrap());
        }
    }

    #[test]
    fn a_file_that_is_cut_short_anywhere_is_damaged() {
        for length in 0..VERSION_1.trim_end().len() {
            assert!(decode(&VERSION_1.as_bytes()[..length]).unwrap_err().to_string().contains("damaged"));
        }
    }

    #[test]
    fn a_newer_file_is_kept_aside_unchanged() {
        let directory = tempfile::tempdir().unwrap();
        let file = OrdersFile::new(Some(directory.path()), Path::new("tte.sock"));
        fs::write(file.path(), r#"{"version": 2, "links": []}"#).unwrap();
        let warning = file.load().unwrap_err();
        let aside = directory.path().read_dir().unwrap().next().unwrap().unwrap().path();
        assert!(warning.contains("has version 2") && warning.contains(aside.to_str().unwrap()), "{warning}");
        assert_eq!(fs::read_to_string(aside).unwrap(), r#"{"version": 2, "links": []}"#);
        assert_eq!(file.load(), Ok(Orders::default()));
    }

    #[test]
    fn only_the_default_socket_has_the_default_directory() {
        for (directory, socket, path) in [
            (None, "/run/tte/tte.sock", "/var/lib/tte/orders.json"),
            (None, "/lab/tte.sock", "/lab/orders.json"),
            (None, "/lab/r1.sock", "/lab/r1.sock.orders.json"),
            (Some("/state"), "/lab/r1.sock", "/state/orders.json"),
        ] {
            assert_eq!(OrdersFile::new(directory.map(Path::new), Path::new(socket)).path(), path);
        }
    }
}
