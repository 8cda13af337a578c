//! The state directory: what outlasts the daemon. Each kind of state has a file, with a version of its own.

mod file;
mod store;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tte_core::billing::Ledgers;
use tte_engine::orders::Orders;

pub use self::file::StateFile;
pub use self::store::Store;

pub trait State: Default + Serialize + DeserializeOwned + Send + 'static {
    const FILE: &str;
    /// The newest format that this program reads, and the one that it writes.
    const VERSION: u32;
    const MAX_BYTES: u64;
    /// What messages call it, in the plural.
    const NOUN: &str;
    /// What follows if its file cannot be read.
    const IF_UNREAD: &str;
}

impl State for Orders {
    const FILE: &str = "orders.json";
    const VERSION: u32 = 1;
    const MAX_BYTES: u64 = 1 << 20;
    const NOUN: &str = "orders";
    const IF_UNREAD: &str = "No link is paused or drained, so give any such order again, or tte resume";
}

impl State for Ledgers {
    const FILE: &str = "billing.json";
    const VERSION: u32 = 1;
    const MAX_BYTES: u64 = 256 << 20;
    const NOUN: &str = "billing windows";
    const IF_UNREAD: &str = "Counting begins afresh, with this period's free windows so far taken as spent; tte reload ends this warning";
}
