//! The protocol of vtysh: a command ends in a NUL, and its output in three and a status.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
use serde::de::DeserializeOwned;
use tte_core::text::quoted;

/// The longest that backups outlive a daemon that hangs.
const TIMEOUT: Duration = Duration::from_secs(5);
/// About 50,000 routes with their backups, or 150,000 external LSAs.
const MAX_OUTPUT_BYTES: u64 = 64 << 20;

pub struct Vty {
    path: PathBuf,
    stream: BufReader<UnixStream>,
}

/// A command has cost the daemon much, and is likely to do so again.
#[derive(Debug, thiserror::Error)]
pub enum Overburdened {
    #[error("there was no answer")]
    NoAnswer,
    #[error("the answer is over {} MiB", MAX_OUTPUT_BYTES >> 20)]
    TooLong,
}

impl Vty {
    /// Connects to `daemon`, whose socket is in `directory`.
    ///
    /// # Errors
    /// It does not listen there.
    pub fn connect(directory: &Path, daemon: &str) -> Result<Self> {
        let path = directory.join(format!("{daemon}.vty"));
        let open = || -> std::io::Result<_> {
            let stream = UnixStream::from(socket(
                AddressFamily::Unix,
                SockType::Stream,
                SockFlag::SOCK_CLOEXEC,
                None,
            )?);
            // This one also limits the wait for a daemon whose backlog is full.
            stream.set_write_timeout(Some(TIMEOUT))?;
            stream.set_read_timeout(Some(TIMEOUT))?;
            connect(stream.as_raw_fd(), &UnixAddr::new(&path)?)?;
            Ok(stream)
        };
        let stream = open().with_context(|| format!("{daemon} cannot be reached at {}", path.display()))?;
        Ok(Self { path, stream: BufReader::new(stream) })
    }

    /// The output of `show WHAT json`. A daemon prints nothing for a protocol that is not configured.
    pub fn show<T: DeserializeOwned + Default>(&mut self, what: &str) -> Result<T> {
        let command = format!("show {what} json");
        match self.ask(&command)?.trim() {
            "" => Ok(T::default()),
            json => serde_json::from_str(json).with_context(|| self.failure(&command)),
        }
    }

    /// The output of a command.
    ///
    /// # Errors
    /// The daemon does not answer, or refuses it.
    pub fn ask(&mut self, command: &str) -> Result<String> {
        let (output, has_succeeded) = self.try_asking(command)?;
        ensure!(has_succeeded, "{}: the daemon says {}", self.failure(command), quoted(output.trim()));
        Ok(output)
    }

    /// The output of a command, and whether the command has succeeded.
    ///
    /// # Errors
    /// The daemon does not answer.
    pub fn try_asking(&mut self, command: &str) -> Result<(String, bool)> {
        self.run(command).with_context(|| self.failure(command))
    }

    fn failure(&self, command: &str) -> String {
        format!("`{command}` failed at {}", self.path.display())
    }

    fn run(&mut self, command: &str) -> Result<(String, bool)> {
        self.stream.get_mut().write_all(&[command.as_bytes(), b"\0"].concat())?;
        let mut output = Vec::new();
        match self.stream.by_ref().take(MAX_OUTPUT_BYTES).read_until(0, &mut output) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => bail!(Overburdened::NoAnswer),
            outcome => outcome.context("there was no answer")?,
        };
        ensure!(output.len() < MAX_OUTPUT_BYTES as usize, Overburdened::TooLong);
        ensure!(output.pop() == Some(0), "the daemon hung up");
        let mut end = [0; 3];
        self.stream.read_exact(&mut end)?;
        Ok((String::from_utf8_lossy(&output).into_owned(), end == [0; 3]))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixListener;
    use std::thread;

    use super::*;

    fn answered(answer: &[u8]) -> Result<Vec<u32>, String> {
        let directory = tempfile::tempdir().unwrap();
        let listener = UnixListener::bind(directory.path().join("zebra.vty")).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                let (mut stream, _) = listener.accept().unwrap();
                BufReader::new(&stream).read_until(0, &mut Vec::new()).unwrap();
                // tte hangs up on one that is too long.
                let _ = stream.write_all(answer);
            });
            Vty::connect(directory.path(), "zebra").unwrap().show("x").map_err(|error| format!("{error:#}"))
        })
    }

    #[test]
    fn only_a_whole_and_successful_answer_is_believed() {
        assert_eq!(answered(b"[1,2]\n\0\0\0\0"), Ok(vec![1, 2]));
        assert_eq!(answered(b"\0\0\0\0"), Ok(vec![]));
        for (answer, cause) in [
            (&b"[1,2]"[..], "hung up"),
            (b"% Unknown command\n\0\0\0\x02", "Unknown command"),
            (b"[1,\0\0\0\0", "EOF while parsing"),
            (b"[-1]\0\0\0\0", "invalid value"),
            (&vec![b' '; MAX_OUTPUT_BYTES as usize + 1], "over 64 MiB"),
        ] {
            let error = answered(answer).unwrap_err();
            assert!(error.starts_with("`show x json` failed at") && error.contains(cause), "{error}");
        }
    }
}
