//! Sockets of the router itself that have chosen their interface.

#![allow(unsafe_code, reason = "no crate of the workspace sets these socket options")]

use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};
use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use tte_lab::{Family, Link, Tap, wait_for};

use crate::harness::{CALM, Lab, settle};

fn set_option(socket: &UdpSocket, (level, option): (i32, i32), value: &[u8]) -> Result<()> {
    // SAFETY: `value` is valid for its length.
    let status = unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, option, value.as_ptr().cast(), value.len() as u32)
    };
    Ok(Errno::result(status).map(drop)?)
}

#[test]
fn a_socket_that_has_chosen_the_link_keeps_it_while_its_flow_is_diverted() -> Result<()> {
    for family in [Family::V4, Family::V6] {
        let lab = Lab::new(family)?;
        let config = lab.config();
        let scene = lab.start(&config, CALM)?;
        scene.tte.ask(&["drain", "pri"])?.success()?;
        settle(&scene.traffic, "the drain", |report| report.share_on(Link::BACKUP) == 1.0)?;

        let lab = &scene.lab;
        let index = lab.router.enter(|| if_nametoindex("pri"))?;
        let packet_info = [&[0; 16][..], &index.to_ne_bytes()].concat();
        let unicast = index.to_be_bytes();
        let options: &[(_, &[u8])] = match family {
            Family::V4 => &[((libc::IPPROTO_IP, libc::IP_UNICAST_IF), &unicast)],
            Family::V6 => &[
                ((libc::IPPROTO_IPV6, libc::IPV6_UNICAST_IF), &unicast),
                ((libc::IPPROTO_IPV6, libc::IPV6_PKTINFO), &packet_info),
            ],
        };
        for option in options.iter().map(Some).chain([None]) {
            let socket = lab.router.enter(|| UdpSocket::bind((family.default_route().addr(), 0)))?;
            option.iter().try_for_each(|(option, value)| set_option(&socket, *option, value))?;
            let expected = if option.is_some() { "pri" } else { "bak" };
            let tap = Tap::open(&lab.receiver, expected)?;
            wait_for(&format!("a packet with {option:?} on {expected}"), || {
                socket.send_to(b"of the router", (lab.destinations()[0], 9))?;
                ensure!(tap.arrivals()?.iter().any(|frame| frame.ends_with(b"of the router")));
                Ok(())
            })?;
        }
    }
    Ok(())
}
