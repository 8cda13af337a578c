//! The faults of paths and the TCP traffic that measures them, with no tte in the way.

use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tte_lab::{
    BulkLoad, BulkTcp, CongestionControl, Delay, Family, Link, Meter, PATIENCE, Rate, RequestLoad, Requests,
    Topology, UdpLoad, UdpTraffic, hosts, wait_for,
};

const CAPACITY: Rate = Rate::mbit(10.0);
const WINDOW: Duration = Duration::from_secs(1);

fn lab(family: Family) -> Result<Topology> {
    let lab = Topology::new(CAPACITY)?;
    lab.route(&[family.default_route()], Link::PRIMARY)?;
    Ok(lab)
}

#[test]
fn a_provider_drops_what_it_is_told_to() -> Result<()> {
    let lab = lab(Family::V6)?;
    let load = UdpLoad::new(hosts(&Family::V6.prefixes(2), 2), CAPACITY * 0.8);
    let traffic = UdpTraffic::start(&lab.sender, &lab.receiver, load)?;
    let until_loss = |share: f64| {
        wait_for(&format!("a loss of {share}"), || {
            let report = traffic.measure(WINDOW / 2)?;
            ensure!((report.loss() - share).abs() < 0.05, "{report}");
            Ok(())
        })
    };
    let provider = lab.provider(Link::PRIMARY);
    provider.swallow().and_then(|()| until_loss(1.0))?;
    provider.lose(0.2).and_then(|()| until_loss(0.2))?;
    provider.police(CAPACITY * 0.2).and_then(|()| until_loss(0.72))?;
    provider.mend().and_then(|()| until_loss(0.0))?;
    provider.police_strictly(CAPACITY * 0.2).and_then(|()| until_loss(0.75))
}

#[test]
fn a_delay_lengthens_the_round_trip() -> Result<()> {
    const DELAY: Duration = Duration::from_millis(40);
    let lab = lab(Family::V4)?;
    let _delay = Delay::insert(&lab, Link::PRIMARY, DELAY)?;
    let listener = lab.receiver.enter(|| TcpListener::bind("10.9.0.1:0"))?;
    let address = listener.local_addr()?;
    wait_for("a handshake that takes the delay", || {
        let start = Instant::now();
        lab.sender.enter(|| TcpStream::connect_timeout(&address, PATIENCE))?;
        let took = start.elapsed();
        listener.accept()?;
        assert!(took > DELAY.mul_f64(0.9), "it took {took:?}");
        ensure!(took < DELAY * 2, "it took {took:?}");
        Ok(())
    })
}

#[test]
fn ecmp_fills_both_paths_with_greedy_streams() -> Result<()> {
    for (family, congestion_control) in Family::ALL.into_iter().zip(CongestionControl::ALL) {
        let lab = lab(family)?;
        lab.route_over_both(&[family.default_route()])?;
        // With one destination, only the ports can spread the streams.
        let destinations = hosts(&family.prefixes(1), 1).repeat(24);
        let load = BulkLoad { destinations, congestion_control, demand: None };
        let (meter, streams) = (Meter::new(&lab)?, BulkTcp::start(&lab.sender, &lab.receiver, &load)?);
        wait_for("the goodput of two paths", || {
            let (start, before) = (Instant::now(), streams.received().iter().sum::<u64>());
            thread::sleep(WINDOW);
            let goodput = Rate::of(streams.received().iter().sum::<u64>() - before, start.elapsed());
            ensure!(goodput > CAPACITY * 1.7, "it is {goodput}");
            Ok(())
        })?;
        assert!(meter.read(Link::BACKUP)?.delivered as f64 > CAPACITY.bytes_in(WINDOW / 2));
    }
    Ok(())
}

#[test]
fn requests_are_answered_unless_their_path_swallows_them() -> Result<()> {
    let lab = lab(Family::V4)?;
    let load =
        RequestLoad { destinations: hosts(&Family::V4.prefixes(2), 2), per_second: 50.0, timeout: WINDOW };
    let requests = Requests::start(&lab.sender, &lab.receiver, load)?;
    let until_ten = |answered: bool| {
        let start = Instant::now();
        wait_for(&format!("ten requests with answered = {answered}"), || {
            ensure!(requests.since(start).iter().filter(|it| it.answered == answered).count() >= 10);
            Ok(requests.since(start))
        })
    };
    until_ten(true)?;
    lab.provider(Link::PRIMARY).swallow()?;
    assert!(until_ten(false)?.iter().all(|request| !request.answered));
    Ok(())
}
