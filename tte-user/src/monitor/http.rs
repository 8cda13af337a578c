//! The HTTP server of `/metrics`. It answers one request a connection, from the latest snapshot.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};

use super::metrics::Snapshot;

/// One more puts the oldest out, so idle connections cannot keep a scrape away.
const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_BYTES: usize = 8192;
const MAX_HEADERS: usize = 64;
const CLIENT_TIME: Duration = Duration::from_secs(10);
/// Snapshots come every second. An older one means that the control loop is stuck, which must not look healthy.
const STALE: Duration = Duration::from_secs(10);
/// Keeps a lasting fault, such as a lack of file descriptors, from becoming a busy loop.
const ACCEPT_RETRY: Duration = Duration::from_millis(500);

type Snapshots = watch::Receiver<Option<Arc<Snapshot>>>;

/// Serves until it is dropped, by when the address is free again.
pub struct Exporter {
    address: SocketAddr,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Exporter {
    pub fn start(address: SocketAddr, snapshots: Snapshots) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let (stop, stopped) = oneshot::channel();
        let thread = super::spawn("tte-metrics", async move {
            tokio::select! {
                _ = stopped => {}
                Err(error) = accept(listener, snapshots) => tracing::warn!("metrics are not served: {error}"),
            }
        })?;
        Ok(Self { address, running: Some((stop, thread)) })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            thread.join().ok();
        }
    }
}

async fn accept(listener: std::net::TcpListener, snapshots: Snapshots) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let mut clients = VecDeque::<tokio::task::JoinHandle<_>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        clients.retain(|client| !client.is_finished());
        if clients.len() == MAX_CLIENTS {
            clients.pop_front().inspect(|oldest| oldest.abort());
        }
        clients.push_back(tokio::spawn(timeout(CLIENT_TIME, serve(stream, snapshots.clone()))));
        // An aborted client keeps its descriptor until it has had a turn.
        tokio::task::yield_now().await;
    }
}

async fn serve(mut stream: TcpStream, mut snapshots: Snapshots) -> io::Result<()> {
    let (mut request, mut length) = (vec![0; MAX_REQUEST_BYTES], 0);
    // A scrape in the daemon's first moments waits, rather than report it down.
    snapshots.wait_for(Option::is_some).await.map_err(io::Error::other)?;
    loop {
        match stream.read(&mut request[length..]).await? {
            0 => return Ok(()),
            read => length += read,
        }
        let snapshot = snapshots.borrow().clone();
        if let Some(response) = respond(&request[..length], snapshot.as_deref()) {
            stream.write_all(response.as_bytes()).await?;
            return stream.shutdown().await;
        }
    }
}

/// The response to a request, or `None` while more of that is to come.
pub fn respond(bytes: &[u8], snapshot: Option<&Snapshot>) -> Option<String> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let parsed = request.parse(bytes);
    let path = request.path.and_then(|target| target.split('?').next());
    let fresh = snapshot.filter(|snapshot| snapshot.taken.elapsed() < STALE);
    let (status, body) = match (parsed, request.method, path, fresh) {
        (Ok(httparse::Status::Partial), ..) if bytes.len() < MAX_REQUEST_BYTES => return None,
        (Ok(httparse::Status::Partial), ..) => {
            ("431 Request Header Fields Too Large", format!("send at most {MAX_REQUEST_BYTES} bytes\n"))
        }
        (Err(error), ..) => ("400 Bad Request", format!("{error}; use plain HTTP/1.1\n")),
        (_, Some("GET" | "HEAD"), Some("/metrics"), Some(snapshot)) => ("200 OK", snapshot.exposition()),
        (_, Some("GET" | "HEAD"), Some("/metrics"), None) => {
            ("503 Service Unavailable", "the control loop is not running\n".into())
        }
        (_, Some("GET" | "HEAD"), ..) => ("404 Not Found", "the metrics are at /metrics\n".into()),
        _ => ("405 Method Not Allowed", "use GET\n".into()),
    };
    Some(format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if request.method == Some("HEAD") { "" } else { &body }
    ))
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    fn snapshot(age: Duration) -> Snapshot {
        let (status, billing, totals, events) = Default::default();
        Snapshot { taken: Instant::now() - age, status, billing, totals, events, topology_trusted: None }
    }

    fn code(request: &str, age: Duration) -> Option<String> {
        respond(request.as_bytes(), Some(&snapshot(age))).map(|response| response[9..12].to_owned())
    }

    #[test]
    fn only_a_whole_get_of_the_metrics_is_served() {
        let endless = format!("GET /{}", "x".repeat(MAX_REQUEST_BYTES));
        for (request, expected) in [
            ("GET /metrics HTTP/1.1\r\nHost: r1\r\n\r\n", Some("200")),
            ("GET /metrics?x=1 HTTP/1.0\n\n", Some("200")),
            ("GET /metrics HTTP/1.1\r\nHost", None),
            ("GET / HTTP/1.1\r\n\r\n", Some("404")),
            ("POST /metrics HTTP/1.1\r\n\r\n", Some("405")),
            ("\x16\x03\x01", Some("400")),
            (&endless, Some("431")),
        ] {
            assert_eq!(code(request, Duration::ZERO).as_deref(), expected, "{request:.40}");
        }
    }

    #[test]
    fn a_stuck_control_loop_fails_the_scrape() {
        assert_eq!(code("GET /metrics HTTP/1.1\r\n\r\n", STALE).as_deref(), Some("503"));
    }

    #[test]
    fn head_has_no_body() {
        let response = respond(b"HEAD /metrics HTTP/1.1\r\n\r\n", Some(&snapshot(Duration::ZERO))).unwrap();
        assert!(response.starts_with("HTTP/1.1 200") && response.ends_with("\r\n\r\n"), "{response}");
    }
}
