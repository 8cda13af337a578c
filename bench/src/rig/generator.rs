//! Traffic that is made inside the kernel, at a few nanoseconds a packet.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aya::maps::{Array, MapData, ProgramArray};
use aya::programs::{ProgramFd, TestRun, TestRunOptions};
use etherparse::PacketBuilder;
use nix::time::{ClockId, clock_gettime};
use tte_baselines::{Budget, FRAME_LEN, Template, V4_PATCH_AT, V6_PATCH_AT};
use tte_lab::{Family, Link};

use super::Baselines;
use super::router::INGRESS_MAC;

/// A [`Budget`] as aya takes it.
pub(super) type BudgetWords = [u64; size_of::<Budget>() / size_of::<u64>()];

#[derive(Clone, Copy)]
pub enum Transport {
    Udp,
    /// Only IPv4 leaves room for it.
    Tcp,
}

/// Makes 64-byte packets for a [`super::Router`], inside the kernel.
pub struct Generator(Baselines);

impl Generator {
    /// It goes through `sequence`, and sends on interface `ifindex`, or with 0 calls a program.
    pub fn new(sequence: &[IpAddr], transport: Transport, ifindex: u32) -> Result<Self> {
        let mut programs = Baselines::load(1)?;
        let ipv6 = sequence[0].is_ipv6();
        let template = Template {
            frame: bytemuck::must_cast(frame(sequence[0], transport)?),
            ipv6: ipv6.into(),
            ifindex,
        };
        programs.map::<Array<_, [u8; size_of::<Template>()]>>("TEMPLATE")?.set(
            0,
            bytemuck::cast::<_, [u8; size_of::<Template>()]>(template),
            0,
        )?;
        let mut patches = programs.map::<Array<_, [u8; 16]>>("SEQUENCE")?;
        let at = if ipv6 { V6_PATCH_AT } else { V4_PATCH_AT };
        for (index, &destination) in (0..).zip(sequence) {
            patches.set(index, <[u8; 16]>::try_from(&frame(destination, transport)?[at..at + 16])?, 0)?;
        }
        Ok(Self(programs))
    }

    /// Packets a second of this thread's CPU time through `program`, the generator's own work included.
    ///
    /// # Errors
    /// The program's last verdict is not `verdict`, so it did not do the work that is being timed.
    pub fn time(&mut self, program: &ProgramFd, verdict: u32, packets: u32) -> Result<f64> {
        self.0.map::<ProgramArray<_>>("NEXT")?.set(0, program, 0)?;
        let options =
            TestRunOptions { data_in: Some(&[0; FRAME_LEN]), repeat: packets, ..TestRunOptions::new() };
        let now = || clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map(Duration::from);
        let start = now()?;
        let returned = self.0.program("generate")?.test_run(options)?.return_value;
        let took = now()? - start;
        ensure!(returned == verdict, "the verdict was {returned}, not {verdict}");
        Ok(f64::from(packets) / took.as_secs_f64())
    }

    pub(super) fn program(&mut self) -> Result<ProgramFd> {
        Ok(self.0.program("generate")?.fd()?.try_clone()?)
    }

    pub(super) fn budgets(&mut self) -> Result<Array<&mut MapData, BudgetWords>> {
        self.0.map("BUDGET")
    }
}

fn frame(destination: IpAddr, transport: Transport) -> Result<[u8; FRAME_LEN]> {
    const TTL: u8 = 64;
    let ethernet = PacketBuilder::ethernet2([2, 0, 0, 0, 1, 2], INGRESS_MAC);
    let ip = match (Link::INGRESS.neighbour(Family::of(destination)), destination) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            ethernet.ipv4(source.octets(), destination.octets(), TTL)
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            ethernet.ipv6(source.octets(), destination.octets(), TTL)
        }
        _ => unreachable!("the source is of the destination's family"),
    };
    let mut frame = [0; FRAME_LEN];
    let payload = |headers: usize| [0; FRAME_LEN].get(headers..).context("the headers do not fit in a frame");
    match transport {
        Transport::Udp => {
            let udp = ip.udp(1000, 9);
            let payload = payload(udp.size(0))?;
            udp.write(&mut &mut frame[..], payload)?;
        }
        Transport::Tcp => {
            let tcp = ip.tcp(1000, 9, 1, u16::MAX).ack(1);
            let payload = payload(tcp.size(0))?;
            tcp.write(&mut &mut frame[..], payload)?;
        }
    }
    Ok(frame)
}
