//! Promise 3 on a ring whose routing tables do not show that the next router is one of ours.

use anyhow::Result;
use tte_lab::{Network, UdpLoad, UdpTraffic, hosts};

use super::router::start;
use crate::harness::{CAPACITY, settle, turn};

const PROVIDER: u8 = 4;

#[test]
fn a_packet_that_every_router_of_a_ring_diverts_arrives() -> Result<()> {
    let _turn = turn(false);
    let network = Network::new(4, &[(1, 2, 1), (2, 3, 1), (1, 3, 1), (1, 4, 1), (2, 4, 1), (3, 4, 1)])?;
    let (stub, host) = (network.add_stub(PROVIDER)?, network.add_host(1)?);
    let config = format!(
        "[[link]]\ninterface = 'to4'\ncapacity = '{}bit'\n[[backup]]\nprotects = 'to4'\nfrom = 'routes'",
        CAPACITY.0
    );
    let mut daemons = Vec::new();
    for (router, next) in [(1, "10.1.2.2"), (2, "10.2.3.2"), (3, "10.1.3.1")] {
        let routes =
            format!("route add default via 10.{router}.4.2\nroute add default via {next} metric 200");
        network.router(router).ip(&routes)?;
        let tte = start(&network, router, &config)?;
        tte.until_backup(true)?;
        // A drain diverts every bucket, so every packet goes round.
        tte.ask(&["drain", "to4"])?.success()?;
        daemons.push(tte);
    }
    for tte in &daemons {
        tte.until("the drain", |status| status["links"][0]["active_flows"] == 1)?;
    }

    let load = UdpLoad { destinations: hosts(&[stub], 50), rate: CAPACITY * 0.2, frame_len: 1200 };
    let traffic = UdpTraffic::start(&host, network.router(PROVIDER), load)?;
    daemons[0].until_counted("u-turn")?;
    settle(&traffic, "every packet to arrive", |report| report.loss() == 0.0)?;
    assert_eq!(network.expired()?, 0);
    Ok(())
}
