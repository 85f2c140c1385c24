//! edgehost takes sensor events on a gateway and lands each in a lake exactly once.
//!
//! ```text
//! sources ─► journal ─► pipeline (plugin) ─► outbox ─► lake
//!                                                  └─► sinks
//! ```
//!
//! A module uses those next to it in the picture, and [`model`], [`json`], [`formats`], [`mqtt`],
//! [`kafka`], [`config`] and [`support`]. [`gateway`] wires them together, [`console`] shows them
//! at work, and [`cli`] is the command line.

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
