//! The plugin host. Whatever a plugin does, it costs bounded time and memory, and only rows.
//!
//! [`host`] compiles, [`sandbox`] confines an instance, [`columns`] checks what comes back, and
//! [`guard`] finds the rows at fault when a call fails.

mod address_space;
mod cache;
mod columns;
mod decoder;
mod guard;
mod host;
mod output;
mod owner;
mod sandbox;
pub mod standard;
mod step;
mod ticker;
mod trust;

pub use decoder::Decoder;
pub use host::{Host, Plugin, Role};
pub use owner::StepOwner;
pub use step::{Alert, Step, StepOutput, StepPlan};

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
