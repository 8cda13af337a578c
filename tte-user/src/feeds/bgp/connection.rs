//! The task that keeps one neighbour's connections.

use std::cell::RefCell;
use std::future::pending;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc};
use tokio::task::{self, JoinHandle};
use tokio::time::sleep;
use tte_core::units::Time;
use tte_proto::bgp::flowspec::Announcement;
use tte_proto::bgp::packet::Code;
use tte_proto::bgp::{Ending, Peer, Settings, Side, State};

use super::Paths;
use crate::feeds::retry::Retry;
use crate::feeds::tcp;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// A neighbour that sent too much will do so again, at some cost to both.
const PENALTY: Duration = Duration::from_secs(60);
const BUFFER_BYTES: usize = 16 << 10;

type Dial = Pin<Box<dyn Future<Output = io::Result<TcpStream>>>>;

enum Command {
    Accept(TcpStream),
    Transmit,
    Leave(Code),
}

pub(super) struct Connections {
    pub peer: Rc<RefCell<Peer>>,
    orders: mpsc::UnboundedSender<Command>,
    task: JoinHandle<()>,
}

impl Connections {
    /// `origin` is [`Time::ZERO`]. `news` is notified whenever the peer may have changed.
    pub fn start(settings: Settings, origin: Instant, news: Rc<Notify>, paths: mpsc::Sender<Paths>) -> Self {
        let (peer, (orders, received)) =
            (Rc::new(RefCell::new(Peer::new(settings))), mpsc::unbounded_channel());
        let task = PeerTask {
            peer: Rc::clone(&peer),
            origin,
            lines: [None, None],
            dial: None,
            retry: Retry::new(FIRST_RETRY, LONGEST_RETRY),
            uptime: None,
            paths,
        };
        Self { peer, orders, task: task::spawn_local(task.run(received, news)) }
    }

    pub fn accept(&self, stream: TcpStream) {
        let _ = self.orders.send(Command::Accept(stream));
    }

    pub fn announce(&self, announcements: Vec<Announcement>) {
        self.peer.borrow_mut().announce(announcements);
        let _ = self.orders.send(Command::Transmit);
    }

    /// Whether the task has failed, so that nobody keeps the peer up to date.
    pub fn has_failed(&self) -> bool {
        self.task.is_finished()
    }

    pub async fn leave(self, why: Code) {
        let _ = self.orders.send(Command::Leave(why));
        let _ = self.task.await;
    }
}

struct Connection {
    stream: TcpStream,
    unsent: Vec<u8>,
    buffer: Vec<u8>,
    since: Instant,
}

struct PeerTask {
    peer: Rc<RefCell<Peer>>,
    origin: Instant,
    lines: [Option<Connection>; 2],
    dial: Option<Dial>,
    retry: Retry,
    /// How long the last connection lasted. `None` before the first attempt.
    uptime: Option<Duration>,
    paths: mpsc::Sender<Paths>,
}

impl PeerTask {
    async fn run(mut self, mut orders: mpsc::UnboundedReceiver<Command>, news: Rc<Notify>) {
        loop {
            self.transmit();
            self.plan_dial();
            news.notify_one();
            self.pass_on_paths().await;
            let patience = self.peer.borrow().deadline() - self.now();
            let [outgoing, incoming] = &mut self.lines;
            tokio::select! {
                // What has arrived is read before the neighbour can be taken for silent.
                biased;
                order = orders.recv() => match order.unwrap_or(Command::Leave(Code::SHUTDOWN)) {
                    Command::Accept(stream) => self.connected(Side::Incoming, stream),
                    Command::Transmit => {}
                    Command::Leave(why) => {
                        Side::BOTH.into_iter().for_each(|side| self.peer.borrow_mut().end(side, why.into()));
                        self.transmit();
                        return self.pass_on_paths().await;
                    }
                },
                read = hear(outgoing) => self.heard(Side::Outgoing, read),
                read = hear(incoming) => self.heard(Side::Incoming, read),
                dialled = answer(&mut self.dial) => {
                    self.dial = None;
                    match dialled {
                        Ok(stream) => self.connected(Side::Outgoing, stream),
                        Err(error) => self.fail(Side::Outgoing, format!("cannot connect: {error}")),
                    }
                }
                () = sleep(patience) => {}
            }
            self.peer.borrow_mut().poll(self.now());
        }
    }

    async fn pass_on_paths(&self) {
        let address = self.peer.borrow().settings().neighbor.address;
        let updates = self.peer.borrow_mut().take_paths();
        if !updates.is_empty() {
            // The reader may have gone.
            let _ = self.paths.send((address, updates)).await;
        }
    }

    fn now(&self) -> Time {
        Time::ZERO + self.origin.elapsed()
    }

    fn connected(&mut self, side: Side, stream: TcpStream) {
        match self.peer.borrow_mut().connected(side, self.now()) {
            Ok(()) => {
                let line = Connection {
                    stream,
                    unsent: Vec::new(),
                    buffer: vec![0; BUFFER_BYTES],
                    since: Instant::now(),
                };
                self.lines[side as usize] = Some(line);
            }
            Err(closing_message) => close(stream, &closing_message),
        }
    }

    fn heard(&self, side: Side, read: io::Result<usize>) {
        match (read, &self.lines[side as usize]) {
            (Ok(count), Some(line)) => {
                self.peer.borrow_mut().receive(side, &line.buffer[..count], self.now())
            }
            (Ok(_), None) => {}
            (Err(error), _) => self.fail(side, error.to_string()),
        }
    }

    fn fail(&self, side: Side, cause: String) {
        self.peer.borrow_mut().end(side, Ending::Transport(cause));
    }

    /// Takes what the peer has to say, and closes the connections that it is done with.
    fn transmit(&mut self) {
        let mut peer = self.peer.borrow_mut();
        for (side, slot) in Side::BOTH.into_iter().zip(&mut self.lines) {
            if let Some(line) = slot.take_if(|_| !peer.is_connected(side)) {
                self.uptime = Some(line.since.elapsed());
                close(line.stream, &[line.unsent, peer.transmit(side)].concat());
            } else if let Some(line) = slot.as_mut().filter(|line| line.unsent.is_empty()) {
                line.unsent = peer.transmit(side);
            }
        }
    }

    fn plan_dial(&mut self) {
        let peer = self.peer.borrow();
        if peer.settings().neighbor.passive
            || peer.is_connected(Side::Outgoing)
            || peer.state() == State::Established
        {
            self.dial = None;
        } else if self.dial.is_none() {
            let wait = match (self.uptime.replace(Duration::ZERO), peer.ending()) {
                (None, _) => Duration::ZERO,
                (_, Some(Ending::Sent(sent, _))) if sent.code == Code::TOO_MANY_PREFIXES => PENALTY,
                (Some(uptime), _) => self.retry.after(uptime),
            };
            let neighbor = peer.settings().neighbor.clone();
            self.dial = Some(Box::pin(async move {
                sleep(wait).await;
                tcp::connect(neighbor.address, neighbor.local_address, neighbor.password.as_ref()).await
            }));
        }
    }
}

async fn hear(line: &mut Option<Connection>) -> io::Result<usize> {
    let Some(Connection { stream, unsent, buffer, .. }) = line else { return pending().await };
    tcp::exchange(stream, unsent, buffer).await.map(<[u8]>::len)
}

async fn answer(dial: &mut Option<Dial>) -> io::Result<TcpStream> {
    let Some(dial) = dial else { return pending().await };
    dial.await
}

/// Says as much as the kernel takes at once. A neighbour that does not read is not waited for.
fn close(stream: TcpStream, closing_message: &[u8]) {
    // The runtime would refuse to write to a new connection until it has seen that it can.
    if let Ok(mut stream) = stream.into_std() {
        let _ = io::Write::write(&mut stream, closing_message);
    }
}
