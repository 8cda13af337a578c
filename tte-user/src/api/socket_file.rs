//! The control socket's place in the file system: who may use it, and who owns the name.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt, lchown};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use nix::sys::stat::{Mode, fchmod};
use nix::unistd::{Gid, Group, getegid};
use tte_core::config::{ConfigError, SocketGroup};
use tte_core::text::quoted;

use crate::error::BadInput;

const OWNER_ONLY: u32 = 0o600;
const OWNER_AND_GROUP: u32 = 0o660;
const DIRECTORY_MODE: u32 = 0o755;

/// The group that `socket-group` names, by name or by number.
///
/// # Errors
/// There is no such group.
pub fn group_id(SocketGroup { place, name }: &SocketGroup) -> Result<Gid, ConfigError> {
    let by_name = Group::from_name(name).ok().flatten().map(|group| group.gid);
    // To chown, the highest number means "leave the group as it is".
    let by_number = || name.parse().ok().filter(|&id| id != u32::MAX).map(Gid::from_raw);
    by_name.or_else(by_number).ok_or_else(|| {
        let name = quoted(name);
        place.error(format!(
            "socket-group: there is no group {name}; create it with groupadd, or name another"
        ))
    })
}

/// A bound socket's name, which is removed on drop.
#[derive(Debug)]
pub(super) struct SocketFile {
    path: PathBuf,
    created: Metadata,
}

impl SocketFile {
    /// Listens at `path`. At no moment may more users connect than the owner and `group`.
    pub(super) fn bind(path: &Path, group: Option<Gid>) -> Result<(Self, UnixListener)> {
        let cannot = |error: io::Error| {
            let remedy = "run tte as root, or set `socket` to a place where it may write";
            anyhow!("{}: cannot create the control socket: {error}; {remedy}", path.display())
        };
        let directory = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        create_directory(directory).map_err(cannot)?;
        let _turn = take_turn(directory);
        remove_if_stale(path)?;
        let listener = listen_privately(path).map_err(|errno| cannot(errno.into()))?;
        let file = Self { path: path.to_owned(), created: fs::symlink_metadata(path).map_err(cannot)? };
        file.set_group(group)?;
        Ok((file, listener))
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Admits `group` in place of the one before. The group changes first, so that a refusal changes nothing.
    pub(super) fn set_group(&self, group: Option<Gid>) -> Result<()> {
        let path = self.path.display();
        if !self.is_ours() {
            bail!("{path}: the control socket was removed or replaced; restart tte");
        }
        let set_mode = |mode| fs::set_permissions(&self.path, Permissions::from_mode(mode));
        let give_to = |group: Gid| lchown(&self.path, None, Some(group.as_raw()));
        match group {
            Some(group) => give_to(group).and_then(|()| set_mode(OWNER_AND_GROUP)),
            None => set_mode(OWNER_ONLY).and_then(|()| give_to(getegid())),
        }
        .map_err(|error| {
            anyhow!("{path}: cannot apply socket-group: {error}; run tte as root or with CAP_CHOWN")
        })
    }

    fn is_ours(&self) -> bool {
        fs::symlink_metadata(&self.path)
            .is_ok_and(|now| now.dev() == self.created.dev() && now.ino() == self.created.ino())
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_ours()
            && let Err(error) = fs::remove_file(&self.path)
        {
            tracing::warn!("{}: cannot remove the control socket: {error}", self.path.display());
        }
    }
}

/// Creates what is missing of `directory`, open to the socket's group whatever the umask is.
fn create_directory(directory: &Path) -> io::Result<()> {
    let missing: Vec<_> =
        directory.ancestors().take_while(|up| *up != Path::new("") && !up.exists()).collect();
    DirBuilder::new().recursive(true).mode(DIRECTORY_MODE).create(directory)?;
    missing.into_iter().try_for_each(|new| fs::set_permissions(new, Permissions::from_mode(DIRECTORY_MODE)))
}

/// Keeps two daemons that start together from each taking the other's new socket for a stale one.
///
/// Anyone who can read the directory can hold its lock, so the wait is short and the start goes on without it.
fn take_turn(directory: &Path) -> Option<File> {
    const ATTEMPTS: u32 = 20;
    const PAUSE: Duration = Duration::from_millis(5);
    let directory = File::open(directory).ok()?;
    for _ in 0..ATTEMPTS {
        if directory.try_lock().is_ok() {
            return Some(directory);
        }
        thread::sleep(PAUSE);
    }
    None
}

fn remove_if_stale(path: &Path) -> Result<()> {
    let name = path.display();
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Ok(found) if !found.file_type().is_socket() => bail!(BadInput::new(format!(
            "{name}: this exists and is not a socket; move it away, or set `socket` to another path"
        ))),
        _ => {}
    }
    match socket::connect(new_socket()?.as_raw_fd(), &UnixAddr::new(path)?) {
        Err(Errno::ECONNREFUSED) => fs::remove_file(path)
            .with_context(|| format!("{name}: cannot remove the socket of an earlier run; run tte as root")),
        // A full backlog belongs to a daemon that is stopped, but alive.
        Ok(()) | Err(Errno::EAGAIN) => {
            bail!("{name}: tte is already running there; stop it first, or set `socket` to another path")
        }
        Err(errno) => {
            bail!("{name}: cannot tell whether tte is running there: {}; run tte as root", errno.desc())
        }
    }
}

fn new_socket() -> nix::Result<OwnedFd> {
    socket::socket(
        AddressFamily::Unix,
        SockType::Stream,
        SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK,
        None,
    )
}

/// Linux gives the new file the mode of the unbound socket, which spares a change of the process-wide umask.
fn listen_privately(path: &Path) -> nix::Result<UnixListener> {
    let listener = new_socket()?;
    fchmod(&listener, Mode::from_bits_truncate(OWNER_ONLY))?;
    socket::bind(listener.as_raw_fd(), &UnixAddr::new(path)?)?;
    socket::listen(&listener, Backlog::MAXCONN)?;
    Ok(listener.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn socket_is_private_from_the_moment_it_exists() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("tte.sock");
        let _listener = listen_privately(&path).unwrap();
        assert_eq!(fs::metadata(path).unwrap().mode() & 0o777, OWNER_ONLY);
    }
}
