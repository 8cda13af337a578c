//! The TLV of the three-way handshake (RFC 5303).

use super::{Malformed, Parsed};
use crate::isis::SystemId;
use crate::wire::{Reader, Writer};

/// How far the three-way handshake has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdjacencyState {
    /// Each side knows that the other hears it.
    Up = 0,
    /// The other side has been heard.
    Initializing = 1,
    /// The sender has not heard its neighbour.
    Down = 2,
}

/// The sender's view of a point-to-point adjacency. Each field is present only if those before it are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ThreeWay {
    pub state: AdjacencyState,
    /// Its own name for the link.
    pub circuit: Option<u32>,
    /// The neighbour that the sender hears.
    pub neighbor: Option<SystemId>,
    /// Their name for the link.
    pub neighbor_circuit: Option<u32>,
}

impl ThreeWay {
    pub(super) fn read(value: &mut Reader<'_>) -> Parsed<Self> {
        let states = [AdjacencyState::Up, AdjacencyState::Initializing, AdjacencyState::Down];
        let state = *states.get(usize::from(value.u8()?)).ok_or(Malformed)?;
        let (circuit, neighbor) = (value.u32().ok(), value.array().ok());
        Ok(Self { state, circuit, neighbor, neighbor_circuit: neighbor.and_then(|_| value.u32().ok()) })
    }

    pub(super) fn write(&self, out: &mut Writer) {
        out.u8(self.state as u8);
        self.circuit.inspect(|&circuit| _ = out.u32(circuit));
        self.neighbor.inspect(|neighbor| _ = out.bytes(&neighbor.0));
        self.neighbor_circuit.inspect(|&circuit| _ = out.u32(circuit));
    }
}
