//! How much of a file the readers hold in memory.

#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    /// The flows of a router's trace.
    pub flows: usize,
    /// The routes that divide a capture into flows.
    pub routes: usize,
    /// The BGP paths of an MRT file.
    pub paths: usize,
    /// The rows, records or packets of a router's trace, each of which takes 40 bytes of a temporary file.
    pub rows: u64,
    /// The rows of a network's demands that must be sorted.
    pub unsorted_demands: usize,
}

impl Default for Limits {
    /// There is room for several full routing tables.
    fn default() -> Self {
        Self {
            flows: 1 << 22,
            routes: 1 << 23,
            paths: 10_000_000,
            rows: 1_000_000_000,
            unsorted_demands: 5_000_000,
        }
    }
}
