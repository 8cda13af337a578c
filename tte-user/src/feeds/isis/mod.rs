//! The feed from IS-IS. It has a thread of its own, and needs neither a dataplane nor a runtime.

mod session;
mod settings;
mod socket;

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
pub use tte_proto::isis::{LocalLink, LocalPort};

use self::session::Session;
pub use self::settings::Settings;
use super::publisher::Publisher;
use super::snapshot::{Distrust, Snapshots};

/// The wait before an interface that could not be used is tried again.
const RETRY_PERIOD: Duration = Duration::from_millis(500);

/// A handle on the feed. Dropping it withdraws what tte advertised and ends the adjacency.
#[derive(Debug)]
pub struct Feed {
    orders: Sender<Order>,
    snapshots: Snapshots,
    thread: Option<JoinHandle<()>>,
}

enum Order {
    Configure(Option<Box<Settings>>),
    Measure(Vec<LocalPort>),
    Stop,
}

impl Feed {
    /// Starts the thread, in the caller's network namespace. It idles until [`Feed::configure`].
    pub fn start() -> Result<Self> {
        let (publisher, (orders, received)) = (Publisher::default(), mpsc::channel());
        let snapshots = publisher.subscribe();
        let thread =
            thread::Builder::new().name("tte-isis".into()).spawn(move || serve(publisher, &received));
        Ok(Self { orders, snapshots, thread: Some(thread.context("cannot start the feed from IS-IS")?) })
    }

    /// Starts, changes or stops the feed. What goes wrong shows in the snapshots, and is tried again.
    pub fn configure(&self, settings: Option<Settings>) {
        self.order(Order::Configure(settings.map(Box::new)));
    }

    /// Hands over a sample of this router's ports, to be advertised. It never waits.
    pub fn measure(&self, ports: Vec<LocalPort>) {
        self.order(Order::Measure(ports));
    }

    pub fn subscribe(&self) -> Snapshots {
        self.snapshots.clone()
    }

    fn order(&self, order: Order) {
        // If the thread has ended, readers find their channel closed.
        let _ = self.orders.send(order);
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.order(Order::Stop);
        self.thread.take().map(JoinHandle::join);
    }
}

fn serve(mut publisher: Publisher, orders: &Receiver<Order>) {
    let (mut settings, mut session): (Option<Settings>, Option<Session>) = (None, None);
    let mut retry_at = Instant::now();
    loop {
        let order = match (&session, &settings) {
            (Some(_), _) => orders.try_recv().map_err(|error| error == TryRecvError::Disconnected),
            (None, Some(_)) => {
                orders.recv_timeout(RETRY_PERIOD).map_err(|e| e == RecvTimeoutError::Disconnected)
            }
            (None, None) => orders.recv().map_err(|_| true),
        };
        match order {
            Ok(Order::Measure(ports)) => {
                if let Some(session) = &mut session {
                    session.measure(&ports, publisher.now());
                }
                if session.is_some() || Instant::now() < retry_at {
                    continue;
                }
            }
            Ok(Order::Configure(next)) => {
                settings = next.map(|next| *next);
                let must_restart =
                    |session: &mut Session| !settings.as_ref().is_some_and(|s| session.adjust(s));
                if let Some(session) = session.take_if(must_restart) {
                    session.leave(publisher.now());
                }
            }
            Ok(Order::Stop) | Err(true) => break,
            Err(false) => {}
        }
        let Some(settings) = &settings else {
            publisher.stop();
            continue;
        };
        let turned = (session.take().map_or_else(|| Session::open(settings.clone()), Ok))
            .and_then(|mut session| session.turn(&mut publisher).map(|()| session));
        match turned {
            Ok(running) => session = Some(running),
            Err(error) => {
                retry_at = Instant::now() + RETRY_PERIOD;
                let failed = Distrust::Failed(format!("{error:#}"));
                publisher.publish(Some(failed), settings.health(), settings.igp.stale_after);
            }
        }
    }
    if let Some(session) = session {
        session.leave(publisher.now());
    }
}
