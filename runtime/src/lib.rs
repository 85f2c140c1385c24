//! edgehost takes sensor events on a gateway and lands each in a lake exactly once.
//!
//! ```text
//! sources ─► journal ─► pipeline (plugin) ─► outbox ─► lake
//!                                                  └─► sinks
//! ```
//!
//! [`gateway`] wires them together, [`console`] shows them at work, and [`cli`] is the command line.
//! `ARCHITECTURE.md` says what each module holds and may use.

pub mod cli;
pub mod config;
pub mod console;
pub mod formats;
pub mod gateway;
pub mod journal;
pub mod json;
#[cfg(feature = "kafka")]
pub mod kafka;
pub mod lake;
pub mod model;
pub mod mqtt;
pub mod outbox;
pub mod pipeline;
pub mod plugin;
#[cfg(any(test, feature = "fuzz"))]
pub mod properties;
#[cfg(test)]
mod simulation;
pub mod sinks;
pub mod sources;
pub mod support;
