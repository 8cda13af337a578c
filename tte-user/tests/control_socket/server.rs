//! The socket's file, and clients and daemons that misbehave.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::unistd::{getegid, geteuid, setfsgid, setfsuid};
use tokio::sync::mpsc;
use tte::api::{Client, Limits, Server};
use tte::error::is_bad_input;
use tte_core::config::{Place, SocketGroup};

use crate::stand_in::StandIn;

const BRIEF: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(20);

fn named(name: &str) -> SocketGroup {
    SocketGroup { place: Place { file: "tte.toml".into(), line: Some(3) }, name: name.into() }
}

fn bind(path: &Path, group: Option<&str>) -> anyhow::Result<Server> {
    Server::bind(path, group.map(named).as_ref(), mpsc::channel(1).0)
}

fn mode_and_group(path: &Path) -> (u32, u32) {
    let metadata = fs::metadata(path).unwrap();
    (metadata.mode() & 0o777, metadata.gid())
}

fn send(daemon: &StandIn, request: &[u8]) -> UnixStream {
    let mut stream = UnixStream::connect(daemon.socket()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request).unwrap();
    stream
}

fn reply(stream: UnixStream) -> String {
    BufReader::new(stream).lines().next().unwrap().unwrap()
}

/// A child that another test is starting holds copies of our sockets until it executes.
fn eventually<T>(mut attempt: impl FnMut() -> anyhow::Result<T>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) => assert!(start.elapsed() < PATIENCE, "{error}"),
        }
        std::thread::sleep(BRIEF);
    }
}

#[tokio::test]
async fn socket_follows_its_group_and_goes_with_the_server() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("run/tte/tte.sock");
    let own = getegid().as_raw();
    let other = if geteuid().is_root() { 4242 } else { own };

    let server = bind(&path, None).unwrap();
    assert_eq!(mode_and_group(path.parent().unwrap()).0, 0o755);
    assert_eq!(mode_and_group(&path), (0o600, own));
    server.set_group(Some(&named(&other.to_string()))).unwrap();
    assert_eq!(mode_and_group(&path), (0o660, other));
    let unknown = server.set_group(Some(&named("no-such-group"))).unwrap_err();
    assert!(
        is_bad_input(&unknown) && unknown.to_string().starts_with("tte.toml:3: socket-group"),
        "{unknown}"
    );
    assert_eq!(mode_and_group(&path), (0o660, other));
    server.set_group(None).unwrap();
    assert_eq!(mode_and_group(&path), (0o600, own));
    drop(server);
    assert!(!path.exists());
}

#[tokio::test]
async fn only_members_of_the_group_get_through() {
    const USER: u32 = 4241;
    const GROUP: u32 = 4242;
    if !geteuid().is_root() {
        return eprintln!("skipped: acting as another user needs root");
    }
    let directory = tempfile::tempdir().unwrap();
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o755)).unwrap();
    let path = directory.path().join("tte.sock");
    let _server = bind(&path, Some(&GROUP.to_string())).unwrap();
    // No daemon stands behind this server, so whoever gets through hears that it is stopping.
    for (group, expected) in
        [(GROUP, "the daemon is stopping"), (GROUP + 1, "permission denied; run this as")]
    {
        let client = Client::new(&path);
        let (tell, told) = tokio::sync::oneshot::channel();
        // File system identities belong to one thread, and end with it.
        std::thread::spawn(move || {
            setfsgid(group.into());
            setfsuid(USER.into());
            tell.send(client.status().unwrap_err().to_string())
        });
        let message = told.await.unwrap();
        assert!(message.contains(expected), "{message}");
    }
}

#[tokio::test]
async fn socket_left_by_a_killed_daemon_is_replaced() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("tte.sock");
    drop(UnixListener::bind(&path).unwrap());
    let _server = eventually(|| bind(&path, None));
    UnixStream::connect(&path).unwrap();
}

#[tokio::test]
async fn live_daemon_keeps_its_socket() {
    let daemon = StandIn::start();
    assert!(bind(&daemon.socket(), None).unwrap_err().to_string().contains("already running"));
    assert_eq!(Client::new(daemon.socket()).status().unwrap().routes, 48);
}

#[tokio::test]
async fn what_is_not_our_socket_is_never_removed() {
    let directory = tempfile::tempdir().unwrap();
    let [file, link, socket] = ["file", "link", "socket"].map(|name| directory.path().join(name));
    fs::write(&file, "precious").unwrap();
    symlink(&file, &link).unwrap();
    for path in [&file, &link] {
        assert!(is_bad_input(&bind(path, None).unwrap_err()));
    }
    let server = bind(&socket, None).unwrap();
    fs::rename(&link, &socket).unwrap();
    assert!(server.set_group(None).is_err());
    drop(server);
    assert_eq!(fs::read_to_string(&socket).unwrap(), "precious");
}

#[test]
fn clients_that_neither_finish_nor_read_stall_nobody() {
    let daemon = StandIn::with_limits(Limits { client_time: 10 * PATIENCE, ..Limits::default() });
    let _silent = send(&daemon, b"{\"sche");
    let _deaf = send(&daemon, b"{\"schema\":1,\"body\":{\"flows\":{}}}\n");
    assert_eq!(Client::new(daemon.socket()).with_timeout(PATIENCE).status().unwrap().routes, 48);
}

#[test]
fn silent_client_is_dropped() {
    let daemon = StandIn::with_limits(Limits { client_time: BRIEF, ..Limits::default() });
    assert!(reply(send(&daemon, b"")).contains("no request came within 50ms"));
}

#[test]
fn client_beyond_the_limit_is_told_to_try_again_and_later_succeeds() {
    let daemon = StandIn::with_limits(Limits { clients: 1, client_time: PATIENCE, ..Limits::default() });
    let client = Client::new(daemon.socket());
    let first = send(&daemon, b"");
    assert!(client.status().unwrap_err().to_string().contains("busy"));
    drop(first);
    eventually(|| client.status());
}

#[test]
fn unreadable_requests_are_answered_with_the_cause() {
    let daemon = StandIn::with_limits(Limits { request_bytes: 100, ..Limits::default() });
    let cases: [(&[u8], _); 4] = [
        (b"status\n", "cannot read the request"),
        (b"{\"schema\":2,\"body\":7}\n", "schema 2, not 1"),
        (b"{\"schema\":1,\"body\":\"dance\"}\n", "unknown variant `dance`"),
        (&[b' '; 101], "over the limit of 100 bytes"),
    ];
    for (request, cause) in cases {
        let reply = reply(send(&daemon, request));
        assert!(reply.contains(cause), "{reply}");
    }
}

#[tokio::test]
async fn daemon_that_never_answers_is_reported_by_the_server() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("tte.sock");
    let (calls, _unanswered) = mpsc::channel(1);
    let limits = Limits { daemon_time: BRIEF, ..Limits::default() };
    let _server = Server::bind_with_limits(&path, None, calls, limits).unwrap();
    let error = tokio::task::spawn_blocking(|| Client::new(path).status()).await.unwrap().unwrap_err();
    assert_eq!(error.to_string(), "the daemon did not answer within 50ms; see its log");
}

#[test]
fn client_gives_up_on_a_stopped_daemon() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("tte.sock");
    let _never_accepts = UnixListener::bind(&path).unwrap();
    let error = Client::new(path).with_timeout(BRIEF).status().unwrap_err();
    assert!(error.to_string().contains("did not answer within 50ms"), "{error}");
}
