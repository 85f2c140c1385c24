//! edgehost takes sensor events on a gateway and lands each in a lake exactly once.
//!
//! ```text
//! sources ─► journal ─► pipeline ─► outbox ─► lake
//!                                         └─► sinks
//! ```
//!
//! This crate is a program, and its modules are not an API. `ARCHITECTURE.md` says what each module holds.
//! The modules are listed here from the top layer down. A module imports only from the layers below its own.
#![cfg_attr(
    not(all(feature = "kafka", feature = "postgres")),
    allow(
        dead_code,
        unused_imports,
        reason = "some shared code serves only a source or a sink that this build leaves out"
    )
)]

mod cli;

mod console;

mod gateway;

mod lake;
mod pipeline;
mod sinks;
mod sources;

mod outbox;

mod formats;
mod journal;
mod plugin;

mod clients;
mod decode;

mod config;

mod model;

mod support;

#[cfg(test)]
mod layers;
/// Public only for the fuzzer, which is a program of its own.
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod properties;
#[cfg(test)]
mod simulation;

/// Runs the command line, and ends the process.
pub fn main() -> ! {
    support::process::exit(cli::run())
}
