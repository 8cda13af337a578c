//! Tells systemd that the daemon is ready, alive, reloading or stopping, as sd_notify(3) describes.
//!
//! The usual libraries wait for room in the socket, and the thread that samples must not wait for a busy systemd.

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};
use std::{env, io, process};

use nix::time::{ClockId, clock_gettime};

/// So that one late or lost sign of life does not end the daemon.
const PINGS_PER_TIMEOUT: u32 = 4;

/// The service manager. Without one, nothing is sent.
#[derive(Default)]
pub struct Supervisor {
    channel: Option<(UnixDatagram, SocketAddr)>,
    ping_period: Option<Duration>,
    last_ping: Option<Instant>,
    /// The latest change of state, while there has been no room for it.
    unsent: Option<String>,
}

impl Supervisor {
    pub fn from_environment() -> Self {
        let Some(name) = env::var_os("NOTIFY_SOCKET") else { return Self::default() };
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let is_watched = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(process::id()));
        let timeout = number("WATCHDOG_USEC").filter(|_| is_watched).map(Duration::from_micros);
        Self::new(&name, timeout).unwrap_or_else(|error| {
            tracing::warn!("NOTIFY_SOCKET: cannot use {}: {error}", name.display());
            Self::default()
        })
    }

    fn new(name: &OsStr, timeout: Option<Duration>) -> io::Result<Self> {
        let address = match name.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(name)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        let ping_period = timeout.map(|timeout| timeout / PINGS_PER_TIMEOUT);
        Ok(Self { channel: Some((socket, address)), ping_period, ..Self::default() })
    }

    /// The start or a reload is over.
    pub fn ready(&mut self) {
        self.announce("READY=1".to_owned());
    }

    pub fn reloading(&mut self) {
        let now = clock_gettime(ClockId::CLOCK_MONOTONIC).map(Duration::from).unwrap_or_default();
        self.announce(format!("RELOADING=1\nMONOTONIC_USEC={}", now.as_micros()));
    }

    pub fn stopping(&mut self) {
        self.announce("STOPPING=1".to_owned());
    }

    /// Only the event loop may call this, since the watchdog is there to show that the loop runs.
    pub fn beat(&mut self, now: Instant) {
        if let Some(state) = self.unsent.take() {
            self.announce(state);
        }
        let is_due = |period| self.last_ping.is_none_or(|last| now - last >= period);
        if self.ping_period.is_some_and(is_due) && self.send("WATCHDOG=1") {
            self.last_ping = Some(now);
        }
    }

    fn announce(&mut self, state: String) {
        self.unsent = (!self.send(&state)).then_some(state);
    }

    fn send(&self, message: &str) -> bool {
        let channel = self.channel.as_ref();
        channel.is_none_or(|(socket, address)| socket.send_to_addr(message.as_bytes(), address).is_ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pair(name: &str, timeout: Option<Duration>) -> (Supervisor, UnixDatagram) {
        let name = format!("tte-test-{}-{name}", process::id());
        let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
        manager.set_nonblocking(true).unwrap();
        (Supervisor::new(format!("@{name}").as_ref(), timeout).unwrap(), manager)
    }

    fn heard(manager: &UnixDatagram) -> Vec<String> {
        let mut buffer = [0; 64];
        let next = || manager.recv(&mut buffer).ok().map(|n| String::from_utf8_lossy(&buffer[..n]).into());
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn signs_of_life_come_four_times_in_a_timeout() {
        let (mut supervisor, manager) = pair("pings", Some(Duration::from_secs(20)));
        let start = Instant::now();
        (0..20).for_each(|second| supervisor.beat(start + Duration::from_secs(second)));
        assert_eq!(heard(&manager), ["WATCHDOG=1"; 4]);
    }

    #[test]
    fn a_busy_manager_holds_nothing_up_and_hears_the_latest_state_later() {
        let (mut supervisor, manager) = pair("busy", None);
        while supervisor.unsent.is_none() {
            supervisor.reloading();
        }
        supervisor.ready();
        assert!(heard(&manager).iter().all(|state| state.starts_with("RELOADING=1\nMONOTONIC_USEC=")));
        supervisor.beat(Instant::now());
        supervisor.beat(Instant::now());
        assert_eq!(heard(&manager), ["READY=1"]);
    }
}
