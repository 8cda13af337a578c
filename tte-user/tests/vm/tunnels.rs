//! Merged packets inside a tunnel, whose segments Linux 6.1 takes for shorter than they are.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use anyhow::{Result, ensure};
use tte_lab::{Family, Link, Tap, wait_for};

use crate::harness::{Lab, Tte};

/// The outer packets have 1,450 bytes, and the backup takes one less.
#[test]
fn merged_packets_in_a_tunnel_stay_off_a_backup_that_their_segments_exceed() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.set_mtu(Link::BACKUP, 1449)?;
    let remote = lab.destinations()[0];
    lab.receiver.ip(&format!("address add {remote}/32 dev lo"))?;
    let vxlan = |remote, host| {
        format!(
            "link add vx up mtu 1400 type vxlan id 5 dstport 4789 nolearning remote {remote}\naddress add 10.5.0.{host}/24 dev vx"
        )
    };
    lab.router.ip(&vxlan(remote, 1))?;
    lab.receiver.ip(&vxlan(Link::PRIMARY.router(Family::V4), 2))?;
    let tte = Tte::start(&lab, &lab.config().hook("tc"))?;
    tte.until_backup(true)?;
    let listener = lab.receiver.enter(|| TcpListener::bind("10.5.0.2:0"))?;
    let mut stream = lab.router.enter(|| TcpStream::connect(listener.local_addr()?))?;
    tte.ask(&["drain", "pri"])?.success()?;

    let taps = [Tap::open(&lab.receiver, "pri")?, Tap::open(&lab.receiver, "bak")?];
    wait_for("short packets to take the backup", || {
        stream.write_all(b"short")?;
        ensure!(taps[1].arrivals()?.iter().any(|frame| frame.ends_with(b"short")));
        Ok(())
    })?;
    stream.write_all(&[0; 4000])?;
    let has_merged_packet =
        |tap: &Tap| Ok::<_, anyhow::Error>(tap.arrivals()?.iter().any(|frame| frame.len() > 1500));
    let is_on_backup = wait_for("the merged packet", || {
        let is_on_backup = has_merged_packet(&taps[1])?;
        ensure!(is_on_backup || has_merged_packet(&taps[0])?);
        Ok(is_on_backup)
    })?;
    ensure!(!is_on_backup, "it took the backup");
    Ok(())
}
