//! The database that a capture leaves.

use tte_core::units::Time;

use super::packet::{Codec, Pdu};
use super::{Counters, Databases, Rejection, frame};

/// Collects the newest copy of each LSP among captured frames. Nothing ages, since captures have gaps.
#[derive(Clone, Debug)]
pub struct Capture {
    codec: Codec,
    databases: Databases,
    /// The lowest instance that has LSPs, which is the standard one if that has any (RFC 8202).
    instance: Option<u16>,
    counters: Counters,
}

impl Capture {
    /// Keeps up to `max_lsps` LSPs of each level.
    pub fn new(codec: Codec, max_lsps: usize) -> Self {
        Self { codec, databases: Databases::new(max_lsps), instance: None, counters: Counters::default() }
    }

    /// Takes one frame of any protocol. `link_type` is the number that pcap gives its kind of link.
    ///
    /// # Errors
    /// It holds a PDU, which is dropped and counted.
    pub fn add(&mut self, link_type: u32, frame: &[u8]) -> Result<(), Rejection> {
        let Some(bytes) = frame::captured_pdu(link_type, frame) else { return Ok(()) };
        let outcome = self.take(bytes);
        self.counters.count(outcome);
        outcome
    }

    /// What the frames so far amount to.
    pub fn databases(&self) -> &Databases {
        &self.databases
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    fn take(&mut self, bytes: &[u8]) -> Result<(), Rejection> {
        let pdu = self.codec.decode(bytes)?;
        let instance = pdu.instance();
        let Pdu::Lsp(lsp) = pdu else { return Ok(()) };
        match self.instance {
            Some(chosen) if chosen < instance => return Err(Rejection::OtherInstance),
            Some(chosen) if chosen > instance => {
                self.databases.iter_mut().for_each(|database| database.clear())
            }
            _ => {}
        }
        self.instance = Some(instance);
        self.databases[lsp.level].insert_overheard(lsp, bytes.len(), Time::ZERO)
    }
}
