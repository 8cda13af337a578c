//! From sampled connections, queues and bucket counters to the controller's evidence.

mod buckets;
mod collector;
mod connections;
mod loss;
mod queues;
mod silence;

pub(crate) use self::buckets::largest_flows;
pub(crate) use self::collector::{Collector, Period};
pub(crate) use self::queues::Queues;
