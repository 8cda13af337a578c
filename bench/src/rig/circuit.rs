//! Traffic through a [`Router`], in a closed circuit.
//!
//! The sink hands each frame that the router has forwarded to the generator, which makes the next packet of it and
//! sends it in again. That allocates nothing and makes no system call. All of it runs on one core for each set of
//! frames, so the generator can neither outrun the router nor starve it.

use std::net::UdpSocket;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aya::maps::{Array, MapData, ProgramArray};
use bytemuck::must_cast;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::UdpGsoSegment;
use nix::unistd::Pid;
use tte_baselines::{Budget, FRAME_LEN, SEQUENCE_LEN};
use tte_lab::{Family, Link};

use super::generator::BudgetWords;
use super::{Generator, Router};

/// Frames in a core's circuit: two of a driver's polls, and half of a veth's queue.
const FRAMES: usize = 128;

/// Packets between pauses.
const BURST: u64 = 1 << 15;

/// Packets without pauses: minutes' worth, after which it ends whatever has gone wrong.
const FLAT_OUT: u64 = 1 << 30;

const POLL: Duration = Duration::from_millis(2);

/// A circuit that has stood still for so long has lost its frames.
const STALLED: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub enum Pace {
    /// As fast as the router forwards.
    FlatOut,
    /// The same in bursts, with this rest after each.
    Resting(Duration),
    /// So many packets a second, evenly.
    Steady(f64),
}

struct Circuit<'a> {
    budgets: Mutex<Array<&'a mut MapData, BudgetWords>>,
    /// In the router. If it were connected, it would stick to one queue, and so start all frames on one core.
    starter: UdpSocket,
    stop: AtomicBool,
}

impl Router {
    /// Sends the generator's sequence exactly once.
    pub fn send_once(&self, generator: &mut Generator) -> Result<()> {
        let circuit = self.circuit(generator)?;
        self.outside.enter(|| circuit.send(0, SEQUENCE_LEN.into(), 0))?;
        thread::sleep(STALLED);
        Ok(())
    }

    /// Sends from each of `cores` while `work` runs.
    pub fn while_sending<T>(
        &self,
        generator: &mut Generator,
        cores: u32,
        pace: Pace,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let circuit = &self.circuit(generator)?;
        let send = |core: u32| -> Result<()> {
            let pause = match pace {
                Pace::FlatOut => return circuit.send(core, FLAT_OUT, 0),
                Pace::Steady(rate) => return circuit.send(core, FLAT_OUT, (1e9 / rate) as u64),
                Pace::Resting(pause) => pause,
            };
            for _ in (0..FLAT_OUT / BURST).take_while(|_| !circuit.stop.load(Ordering::Relaxed)) {
                circuit.send(core, BURST, 0)?;
                thread::sleep(pause);
            }
            Ok(())
        };
        thread::scope(|scope| {
            let senders: Vec<_> = (0..cores).map(|core| scope.spawn(move || send(core))).collect();
            let result = work();
            circuit.stop.store(true, Ordering::Relaxed);
            senders.into_iter().try_for_each(|sender| sender.join().ok().context("a sender panicked")?)?;
            result
        })
    }

    fn circuit<'a>(&self, generator: &'a mut Generator) -> Result<Circuit<'a>> {
        self.sink.borrow_mut().map::<ProgramArray<_>>("NEXT")?.set(0, &generator.program()?, 0)?;
        let starter = self.namespace.enter(|| UdpSocket::bind((Link::INGRESS.router(Family::V4), 0)))?;
        Ok(Circuit { budgets: Mutex::new(generator.budgets()?), starter, stop: AtomicBool::new(false) })
    }
}

/// Keeps this thread, and what it starts, on `core`.
///
/// # Errors
/// There is no such core.
pub fn pin(core: u32) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(core as usize)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &only)?)
}

impl Circuit<'_> {
    /// Returns when `packets` are sent, `gap` ns apart, or it is told to stop. It moves this thread to `core`.
    fn send(&self, core: u32, packets: u64, gap: u64) -> Result<()> {
        pin(core)?;
        let budgets = || self.budgets.lock().ok().context("a sender panicked");
        budgets()?.set(core, must_cast::<_, BudgetWords>(Budget { packets, gap, ..Budget::default() }), 0)?;
        let (mut left, mut moved) = (packets, None::<Instant>);
        while left > 0 && !self.stop.load(Ordering::Relaxed) {
            if moved.is_none_or(|moved| moved.elapsed() > STALLED) {
                self.start()?;
                moved = Some(Instant::now());
            }
            thread::sleep(POLL);
            let Budget { packets: now, .. } = must_cast(budgets()?.get(&core, 0)?);
            if std::mem::replace(&mut left, now) != now {
                moved = Some(Instant::now());
            }
        }
        Ok(budgets()?.set(core, [0; _], 0)?)
    }

    /// The kernel segments what is sent. Sent singly, each frame would wait while those before it keep the core busy.
    fn start(&self) -> Result<()> {
        const DISCARD_PORT: u16 = 9;
        const MAX_SEGMENTS: usize = 64;
        const PAYLOAD_LEN: usize = FRAME_LEN - (14 + 20 + 8);
        setsockopt(&self.starter, UdpGsoSegment, &(PAYLOAD_LEN as i32))?;
        let sink = (Link::INGRESS.neighbour(Family::V4), DISCARD_PORT);
        for _ in 0..FRAMES / MAX_SEGMENTS {
            self.starter.send_to(&[0; MAX_SEGMENTS * PAYLOAD_LEN], sink)?;
        }
        Ok(())
    }
}
