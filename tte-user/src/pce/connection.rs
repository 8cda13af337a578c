//! One PCC's connection.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::Notify;
use tte_core::units::Time;
use tte_proto::pcep::pce::Pce;

use crate::clock::Clock;
use crate::feeds::tcp;

/// How much of one peer's input is handled before the others have a turn.
const READ_BYTES: usize = 16 << 10;
/// A peer's refused requests are logged no more often than this.
const COMPLAINT_PERIOD: Duration = Duration::from_secs(1);

/// What the loop and the connections share.
pub(super) struct Hub {
    pub pce: RefCell<Pce>,
    pub clock: Clock,
    input: Notify,
    turned: Notify,
}

impl Hub {
    pub fn new(pce: Pce) -> Self {
        Self { pce: RefCell::new(pce), clock: Clock::start(), input: Notify::new(), turned: Notify::new() }
    }

    /// Lets the PCE work, and the connections write. Returns when to do so again.
    pub fn turn(&self) -> Time {
        let mut pce = self.pce.borrow_mut();
        pce.poll(self.clock.now());
        self.turned.notify_waiters();
        pce.deadline()
    }

    /// Ends when a connection has given the PCE something to do.
    pub async fn stirred(&self) {
        self.input.notified().await;
    }
}

/// Carries the session that [`Pce::connect`] has opened for `peer`, to its end.
pub(super) async fn carry(hub: Rc<Hub>, stream: TcpStream, peer: IpAddr) {
    let (mut unsent, mut buffer, mut next_complaint) = (Vec::new(), vec![0; READ_BYTES], Time::ZERO);
    let cause = loop {
        if let Some(ending) = hub.pce.borrow().ending(peer) {
            break ending.to_string();
        }
        if unsent.is_empty() {
            unsent = hub.pce.borrow_mut().take_output(peer);
        }
        tokio::select! {
            read = tcp::exchange(&stream, &mut unsent, &mut buffer) => match read {
                Ok(bytes) => hub.pce.borrow_mut().receive(peer, bytes, hub.clock.now()),
                Err(error) => break error.to_string(),
            },
            () = hub.turned.notified() => continue,
        }
        let (refusal, now) = (hub.pce.borrow_mut().take_refusal(peer), hub.clock.now());
        if let Some(refusal) = refusal.filter(|_| next_complaint <= now) {
            next_complaint = now + COMPLAINT_PERIOD;
            tracing::warn!("{peer}: {refusal}");
        }
        hub.input.notify_one();
        tokio::task::yield_now().await;
    };
    tracing::info!("{peer}: the session is over: {cause}");
    unsent.extend(hub.pce.borrow_mut().take_output(peer));
    hub.pce.borrow_mut().disconnect(peer, hub.clock.now());
    tcp::hang_up(stream, unsent).await;
}
