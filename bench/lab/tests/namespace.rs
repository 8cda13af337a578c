//! The lab's own promises.

use std::fs;
use std::net::UdpSocket;

use anyhow::{Result, ensure};
use tte_lab::{Namespace, Process, veth, wait_for};

#[test]
fn a_veth_carries_datagrams_between_namespaces() -> Result<()> {
    let (left, right) = (Namespace::new("left")?, Namespace::new("right")?);
    veth(&left, "to-right", &right, "to-left")?;
    left.ip("address add 10.0.0.1/24 dev to-right")?;
    right.ip("address add 10.0.0.2/24 dev to-left")?;
    assert_eq!(left.sh("ls /sys/class/net")?, "lo\nto-right\n");

    let listener = right.enter(|| UdpSocket::bind("10.0.0.2:9"))?;
    listener.set_read_timeout(Some(tte_lab::PATIENCE))?;
    left.enter(|| UdpSocket::bind("10.0.0.1:0"))?.send_to(b"hello", "10.0.0.2:9")?;
    assert_eq!(listener.recv(&mut [0; 16])?, 5);
    Ok(())
}

#[test]
fn a_process_outlives_the_thread_that_started_it() -> Result<()> {
    let namespace = Namespace::new("host")?;
    let mut command = namespace.command("sleep");
    command.arg("0.2");
    assert!(namespace.enter(|| Process::spawn(command))?.wait()?.success());
    Ok(())
}

#[test]
fn dropping_a_namespace_ends_a_process_that_forked_away() -> Result<()> {
    let namespace = Namespace::new("host")?;
    let pid = namespace.sh("sleep 60 >/dev/null 2>&1 & echo $!")?;
    let is_alive = || fs::metadata(format!("/proc/{}/ns/net", pid.trim())).is_ok();
    assert!(is_alive());
    drop(namespace);
    wait_for("the process to end", || {
        ensure!(!is_alive());
        Ok(())
    })
}
