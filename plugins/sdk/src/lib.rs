//! Write edgehost plugins in Rust.
//!
//! A step is one function of one row. The SDK moves the data in columns, so only the fields that
//! the function names cross into the sandbox.
//!
//! ```
//! use edgehost_sdk::{Input, Output, Verdict, step};
//!
//! #[derive(Input)]
//! struct Flight { velocity: f64 }
//!
//! #[derive(Output, Debug, PartialEq)]
//! struct Speed { velocity_kmh: f64 }
//!
//! #[step]
//! fn to_kmh(flight: Flight) -> Verdict<Speed> {
//!     Verdict::keep(Speed { velocity_kmh: flight.velocity * 3.6 })
//! }
//!
//! # fn main() {
//! assert_eq!(to_kmh(Flight { velocity: 10.0 }), Verdict::keep(Speed { velocity_kmh: 36.0 }));
//! # }
//! ```
//!
//! Where column names come from the settings, implement [`Step`] and work on the columns.

mod column;
pub mod condition;
pub mod decoder;
pub mod row;
pub mod settings;
mod step;
mod verdict;

pub use bindings::step::edgehost::plugin::types::{Batch, Column, Field, Kind, Level, Outcome, Plan, Strings, Values};
pub use column::{Bits, Builder, Value};
pub use decoder::Message;
pub use edgehost_sdk_macros::{Input, Output, decoder, step};
pub use row::Timestamp;
#[doc(hidden)]
pub use step::Export;
pub use step::{Planner, Step, restore_state, save_state};
pub use verdict::{Action, Alert, Verdict};

/// The raw interface, generated from `plugin.wit`.
#[doc(hidden)]
pub mod bindings {
    pub mod step {
        wit_bindgen::generate!({
            world: "step-plugin",
            pub_export_macro: true,
            export_macro_name: "export_step_world",
            default_bindings_module: "edgehost_sdk::bindings::step",
            additional_derives: [PartialEq],
        });
    }

    pub mod decoder {
        wit_bindgen::generate!({
            world: "decoder-plugin",
            pub_export_macro: true,
            export_macro_name: "export_decoder_world",
            default_bindings_module: "edgehost_sdk::bindings::decoder",
            with: { "edgehost:plugin/host@0.1.0": crate::bindings::step::edgehost::plugin::host },
        });
    }
}

/// The content of a file named in the step's `files` table. Outside a gateway there are none.
pub fn file(name: &str) -> Option<Vec<u8>> {
    if cfg!(target_arch = "wasm32") { bindings::step::edgehost::plugin::host::file(name) } else { None }
}

/// The stream's time zone, such as `Europe/Paris`. Outside a gateway it is `UTC`.
pub fn timezone() -> String {
    if cfg!(target_arch = "wasm32") { bindings::step::edgehost::plugin::host::timezone() } else { "UTC".into() }
}
