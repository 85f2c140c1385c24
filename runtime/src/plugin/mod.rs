//! The plugin host. Whatever a plugin does, it costs bounded time and memory, and only rows.
//!
//! [`host`] finds and compiles a plugin, and [`step`] or [`decoder`] runs it. [`sandbox`] confines each instance,
//! [`columns`] checks the values that come back, and [`guard`] finds the rows at fault when a call fails.

mod address_space;
mod cache;
mod columns;
mod decoder;
mod error;
mod guard;
mod host;
mod limits;
mod owner;
mod sandbox;
pub mod standard;
mod stdio;
mod step;
mod ticker;
mod trust;

pub use decoder::Decoder;
pub use host::{Host, Plugin, Role};
pub use owner::StepOwner;
pub use step::{Alert, Step, StepOutput, StepPlan};

/// The Rust side of the interface in `wit/plugin.wit`.
mod bindings {
    pub mod step {
        wasmtime::component::bindgen!({ world: "step-plugin", path: "../wit" });
    }

    pub mod decoder {
        wasmtime::component::bindgen!({
            world: "decoder-plugin",
            path: "../wit",
            with: { "edgehost:plugin/host": super::step::edgehost::plugin::host },
        });
    }

    pub use step::edgehost::plugin::{host, types};
}
