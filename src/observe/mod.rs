//! Watching the cache work: a live mount's figures and events, and replays of traces.

mod description;
mod events;
pub mod explain;
pub mod replay;
mod report;
pub mod top;
pub mod trace;

pub use description::{Description, Origin};
pub use events::{TraceRequest, stream_events};
pub use report::Report;

/// `part` as a percentage of `whole`, or 0 if both are 0.
pub fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}
