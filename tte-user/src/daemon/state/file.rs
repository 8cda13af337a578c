//! One file of the state directory.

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

use super::State;

/// Whatever the umask is, only the owner may change the file.
const MODE: u32 = 0o644;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    state: T,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StateFile(PathBuf);

impl StateFile {
    /// The file of the daemon that has this `state-directory` and listens at `socket`.
    pub fn of<T: State>(state_directory: Option<&Path>, socket: &Path) -> Self {
        let default = Path::new(DEFAULT_SOCKET);
        Self(match state_directory {
            Some(directory) => directory.join(T::FILE),
            None if socket == default => Path::new(DEFAULT_STATE_DIRECTORY).join(T::FILE),
            None if socket.file_name() == default.file_name() => socket.with_file_name(T::FILE),
            // The sockets of several daemons may share a directory.
            None => socket.with_added_extension(T::FILE),
        })
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The state in the file, or the default if there is no file.
    ///
    /// # Errors
    /// A warning for the operator. The file has then been moved out of the way of the next save, if possible.
    pub fn load<T: State>(&self) -> Result<T, String> {
        self.read().map_err(|cause| {
            let aside = self.0.with_added_extension(format!("unread-{}", Timestamp::now().as_millisecond()));
            let fate = match fs::rename(&self.0, &aside) {
                Ok(()) => format!("it is kept as {}", aside.display()),
                Err(error) => format!("it cannot be moved aside: {error}"),
            };
            format!(
                "{}: cannot read the saved {}: {cause}; {fate}. {}",
                self.0.display(),
                T::NOUN,
                T::IF_UNREAD
            )
        })
    }

    fn read<T: State>(&self) -> Result<T> {
        // A named pipe must not hang the start.
        let file = match File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&self.0) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                return Ok(T::default());
            }
            other => other?,
        };
        // Anyone may create files beside a socket in /tmp.
        let trusted = [0, geteuid().as_raw(), self.directory().metadata()?.uid()];
        ensure!(trusted.contains(&file.metadata()?.uid()), "the file belongs to another user");
        let mut bytes = Vec::new();
        file.take(T::MAX_BYTES).read_to_end(&mut bytes)?;
        decode(&bytes)
    }

    /// Replaces the file, so that a crash or a power cut leaves either the old state or the new.
    pub fn save(&self, state: &impl State) -> io::Result<()> {
        let (directory, draft) = (self.directory(), self.0.with_added_extension("new"));
        if !directory.exists() {
            fs::create_dir_all(directory)?;
            File::open(directory.join(".."))?.sync_all()?;
        }
        // A crash may have left a draft. If that cannot be removed, creating the new one tells why.
        let _ = fs::remove_file(&draft);
        let mut file = File::options().write(true).create_new(true).mode(MODE).open(&draft)?;
        file.write_all(&encode(state)?)?;
        file.sync_all()?;
        fs::rename(&draft, &self.0)?;
        File::open(directory)?.sync_all()
    }

    fn directory(&self) -> &Path {
        self.0.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
    }
}

fn encode<T: State>(state: &T) -> serde_json::Result<Vec<u8>> {
    Ok((serde_json::to_string_pretty(&Versioned { version: T::VERSION, state })? + "\n").into())
}

/// The version comes first, since it explains any other mismatch.
fn decode<T: State>(bytes: &[u8]) -> Result<T> {
    let text = text::decode(bytes).map_err(damaged)?;
    let Versioned::<()> { version, .. } = serde_json::from_str(&text).map_err(damaged)?;
    ensure!(
        version == T::VERSION,
        "the file has version {version}, and this tte reads version {}",
        T::VERSION
    );
    Ok(serde_json::from_str::<Versioned<T>>(&text).map_err(damaged)?.state)
}

fn damaged(error: impl fmt::Display) -> anyhow::Error {
    anyhow!("the file is damaged ({error})")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tte_core::billing::{Planner, Terms};
    use tte_core::control::LinkMode::{Draining, Paused, Running};
    use tte_core::units::Rate;
    use tte_engine::orders::Orders;

    use super::*;

    const VERSION_1: &str = include_str!("orders-1.json");

    #[test]
    fn version_1_is_read_and_written() {
        let given = decode::<Orders>(VERSION_1.as_bytes()).unwrap();
        let orders = [(None, Paused), (Some("eth1"), Draining), (Some("eth2"), Running)];
        assert_eq!(given.iter().collect::<Vec<_>>(), orders);
        assert_eq!(encode(&given).unwrap(), VERSION_1.as_bytes());
    }

    #[test]
    fn version_1_of_the_billing_windows_is_read_and_written() {
        let text = include_str!("billing-1.json");
        let mut planner = Planner::restored(decode(text.as_bytes()).unwrap());
        let (terms, now) = (Terms::new(Rate::from_mbps(400)), Duration::from_secs(6_000_003 * 300 + 100));
        planner.configure(&[("wan1", &terms, Rate::from_mbps(1000))], str::eq, now);
        let statement = planner.accounts().next().unwrap().1.statement();
        assert_eq!((statement.measured_windows, statement.unmeasured_windows), (2, 1));
        assert_eq!(statement.percentile, Rate::from_mbps(450));
        assert_eq!(encode(&planner.ledgers()).unwrap(), text.as_bytes());
    }

    #[test]
    fn a_file_that_an_editor_saved_with_a_byte_order_mark_keeps_its_orders() {
        let marked = format!("\u{feff}{}", VERSION_1.replace('\n', "\r\n"));
        for bytes in [marked.encode_utf16().flat_map(u16::to_le_bytes).collect(), marked.into_bytes()] {
            assert_eq!(decode::<Orders>(&bytes).unwrap(), decode(VERSION_1.as_bytes()).unwrap());
        }
    }

    #[test]
    fn a_file_that_is_cut_short_anywhere_is_damaged() {
        for length in 0..VERSION_1.trim_end().len() {
            assert!(
                decode::<Orders>(&VERSION_1.as_bytes()[..length])
                    .unwrap_err()
                    .to_string()
                    .contains("damaged")
            );
        }
    }

    #[test]
    fn a_newer_file_is_kept_aside_unchanged() {
        let directory = tempfile::tempdir().unwrap();
        let file = StateFile::of::<Orders>(Some(directory.path()), Path::new("tte.sock"));
        fs::write(file.path(), r#"{"version": 2, "links": []}"#).unwrap();
        let warning = file.load::<Orders>().unwrap_err();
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
            assert_eq!(StateFile::of::<Orders>(directory.map(Path::new), Path::new(socket)).path(), path);
        }
    }
}
