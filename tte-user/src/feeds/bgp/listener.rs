//! Where neighbours connect.

use std::future::pending;
use std::net::{IpAddr, SocketAddr};

use tokio::net::{TcpListener, TcpStream};
use tte_core::config::{Bgp, Secret};

use crate::feeds::tcp;

#[derive(Default)]
pub(super) struct Listener {
    wanted: Option<(SocketAddr, Vec<(IpAddr, Secret)>)>,
    socket: Option<TcpListener>,
    /// Why there is no socket, although one is wanted.
    pub fault: Option<String>,
}

impl Listener {
    /// Listens as `bgp` says. Connections that were accepted before are not touched.
    pub fn configure(&mut self, bgp: Option<&Bgp>) {
        let wanted = bgp.and_then(|bgp| {
            let signed = bgp.neighbors.iter().filter_map(|it| Some((it.address.ip(), it.password.clone()?)));
            Some((bgp.listen?, signed.collect()))
        });
        if wanted != self.wanted {
            *self = Self { wanted, ..Self::default() };
        }
        self.retry();
    }

    /// Opens the socket, if it is missing.
    pub fn retry(&mut self) {
        let (Some((address, passwords)), None) = (&self.wanted, &self.socket) else { return };
        let opened = tcp::listen(*address, passwords.iter().map(|(peer, password)| (*peer, password)));
        self.fault = opened
            .as_ref()
            .err()
            .map(|error| format!("cannot listen at {address}: {error}; see listen in [bgp]"));
        self.socket = opened.ok();
    }

    /// The next connection, and where it comes from. It loses nothing if it is cancelled.
    pub async fn accept(&mut self) -> (TcpStream, IpAddr) {
        if let Some(socket) = &self.socket {
            match socket.accept().await {
                Ok((stream, from)) => return (stream, from.ip().to_canonical()),
                // A lack of descriptors would be reported again at once, so the next retry starts afresh.
                Err(_) => self.socket = None,
            }
        }
        pending().await
    }
}
