//! TCP for the protocols that keep a session: signed segments, and an exchange that a peer cannot stall.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tte_core::config::Secret;

use super::tcp_md5;

/// A peer with another password says nothing at all, and the kernel would try for two minutes.
const CONNECT_TIME: Duration = Duration::from_secs(10);
const BACKLOG: u32 = 1024;

fn socket(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // A listener's connections inherit it.
    socket.set_nodelay(true)?;
    Ok(socket)
}

/// Connects to `peer`, from `source` if there is one. With a `password`, every segment is signed (RFC 2385).
///
/// # Errors
/// The peer refuses or does not answer, or the kernel refuses the source or the password.
pub async fn connect(
    peer: SocketAddr,
    source: Option<IpAddr>,
    password: Option<&Secret>,
) -> io::Result<TcpStream> {
    let socket = socket(peer)?;
    source.map_or(Ok(()), |source| socket.bind((source, 0).into()))?;
    tcp_md5::set(&SockRef::from(&socket), peer.ip(), password)?;
    let silent = |_| io::Error::new(ErrorKind::TimedOut, "no answer; check the route and the password");
    tokio::time::timeout(CONNECT_TIME, socket.connect(peer)).await.map_err(silent)?
}

/// Listens at `address`, with the `passwords` of peers in force from the start. `[::]` takes both families, so
/// compare a peer's address in its canonical form.
///
/// # Errors
/// The kernel refuses the address or a password.
pub fn listen<'a>(
    address: SocketAddr,
    passwords: impl IntoIterator<Item = (IpAddr, &'a Secret)>,
) -> io::Result<TcpListener> {
    let socket = socket(address)?;
    socket.set_reuseaddr(true)?;
    if address.is_ipv6() {
        SockRef::from(&socket).set_only_v6(false)?;
    }
    for (peer, password) in passwords {
        tcp_md5::set(&SockRef::from(&socket), peer, Some(password))?;
    }
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Sets or removes the password of a peer's future connections.
pub fn set_password(listener: &TcpListener, peer: IpAddr, password: Option<&Secret>) -> io::Result<()> {
    tcp_md5::set(&SockRef::from(listener), peer, password)
}

/// Waits until something can be read into `buffer` or written from `unsent`, and does so. Returns what was read,
/// which may be nothing. It loses nothing if it is cancelled.
///
/// # Errors
/// The connection has failed, or the peer has closed it.
pub async fn exchange<'a>(
    stream: &TcpStream,
    unsent: &mut Vec<u8>,
    buffer: &'a mut [u8],
) -> io::Result<&'a [u8]> {
    let interest =
        if unsent.is_empty() { Interest::READABLE } else { Interest::READABLE | Interest::WRITABLE };
    // A peer that never stops sending must not keep the thread from its other tasks.
    tokio::task::coop::consume_budget().await;
    stream.ready(interest).await?;
    let read = match stream.try_read(buffer) {
        Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the peer closed the connection")),
        // What a peer said before it went is worth more than the failure to write, which will recur.
        Ok(count) => flush(stream, unsent).map_or(count, |()| count),
        Err(error) if error.kind() == ErrorKind::WouldBlock => flush(stream, unsent).map(|()| 0)?,
        Err(error) => return Err(error),
    };
    Ok(&buffer[..read])
}

/// Writes as much of `unsent` as the kernel takes at once, such as the last words of a session.
pub fn flush(stream: &TcpStream, unsent: &mut Vec<u8>) -> io::Result<()> {
    while !unsent.is_empty() {
        match stream.try_write(unsent) {
            Ok(count) => drop(unsent.drain(..count)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Sends the last words of a session, and gives the peer a moment to read them. Closing at once would reset a
/// connection that has unread input, and they would be lost.
pub async fn hang_up(mut stream: TcpStream, closing_message: Vec<u8>) {
    const LINGER: Duration = Duration::from_secs(1);
    let farewell = async {
        stream.write_all(&closing_message).await?;
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    // The session is over in any case.
    let _ = tokio::time::timeout(LINGER, farewell).await;
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use tokio::time::timeout;

    use super::*;

    const HOST: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

    #[tokio::test]
    async fn only_the_right_password_connects() -> io::Result<()> {
        let (right, wrong) = (Secret::new("right"), Secret::new("wrong"));
        let listener = listen((HOST, 0).into(), [(HOST, &right)])?;
        let address = listener.local_addr()?;
        connect(address, Some(HOST), Some(&right)).await?;
        for password in [None, Some(&wrong)] {
            assert!(timeout(Duration::from_millis(200), connect(address, None, password)).await.is_err());
        }
        set_password(&listener, HOST, None)?;
        connect(address, None, None).await.map(drop)
    }

    #[tokio::test]
    async fn a_peer_that_does_not_read_is_still_heard() -> io::Result<()> {
        let listener = listen((HOST, 0).into(), [])?;
        let near = connect(listener.local_addr()?, None, None).await?;
        let (far, _) = listener.accept().await?;
        let (mut unsent, mut buffer) = (vec![0; 32 << 20], [0; 16]);
        assert_eq!(exchange(&near, &mut unsent, &mut buffer).await?, b"");
        assert_eq!(exchange(&far, &mut b"!".to_vec(), &mut buffer).await?, [0; 16]);
        while exchange(&near, &mut unsent, &mut buffer).await? != b"!" {}
        assert!(!unsent.is_empty());
        Ok(())
    }
}
